//! Answers a request that the last instance carried out, and died before it could answer.

use core::sync::atomic::Ordering::Relaxed;

use nova::Follow;
use runtime::flag::{O_CREAT, O_DIRECTORY};
use runtime::scheme::Operation;

use super::mappings::ceiling;
use super::{Answer, Call};
use crate::failure::Result;

impl Call<'_> {
    #[cold]
    pub fn repeat(self, operation: Operation, payload: &mut [u8]) -> Result<Answer> {
        let answer = self.receipt.answer.load(Relaxed);
        Ok(match operation {
            // The offset has moved, and the bytes went with the dead instance.
            Operation::Read { .. } => {
                let from = self.receipt.value.load(Relaxed) - answer;
                self.read(Some(from), &mut payload[..answer as usize])?
                    .into()
            }
            Operation::Open { flags } => {
                // A directory made in `.snapshots` is not the file that its commit names.
                if flags & (O_CREAT | O_DIRECTORY) == O_CREAT | O_DIRECTORY
                    && let Ok((at, path)) = self.resolve(payload)
                    && let Ok(made) = self.fs.lookup(&at, path, Follow::Yes, self.who)
                {
                    self.service.handles.get(answer)?.redirect(made);
                }
                Answer::Handle(answer)
            }
            Operation::Map { flags, .. } => Answer::Object(answer, ceiling(self.handle()?, flags)),
            _ => answer.into(),
        })
    }
}
