//! The transport: takes requests from the scheme's socket to [`calls`](crate::calls), and sends
//! back the answers. There is one worker for each CPU.

use nova::Credentials;
use runtime::scheme::{AWAIT_CLOSE, Reply, Request};
use runtime::{process, thread};

use crate::background;
use crate::calls::{Answer, Call, Deferred, explain};
use crate::failure::Result;
use crate::service::Service;

/// Serves until the socket fails, and returns why.
pub fn serve(service: &'static Service, index: usize) -> runtime::Error {
    thread::set_local(index);
    service
        .socket
        .serve(|request| answer(service, background::THREADS + index, request))
}

fn answer(service: &Service, seat: usize, mut request: Request<'static>) -> Option<Reply> {
    // The kernel's own notices close and unmap, which take no rights.
    let caller = if request.is_notice() {
        process::Credentials::ROOT
    } else {
        *request.credentials()
    };
    let who = Credentials::new(caller.uid, caller.gid, caller.groups());
    let (operation, pid, handle) = (request.operation(), request.pid(), request.handle());
    let outcome = service.fs.with(seat, |fs| {
        Call {
            service,
            fs,
            who: &who,
            pid,
            handle,
        }
        .dispatch(operation, request.payload_mut())
    });
    Some(match outcome {
        Ok(Answer::Value(value)) => request.reply(Ok(value as usize)),
        Ok(Answer::Filled { value, bytes }) => request.reply_with_payload(value, bytes),
        Ok(Answer::Handle(number)) => request.reply_with_handle(number, AWAIT_CLOSE),
        Ok(Answer::Object(ino, ceiling)) => request.reply_with_object(ino, ceiling),
        Ok(Answer::Deferred(work)) => return carry_out(service, work, request, &who),
        Err(failure) => request.fail(failure.errno()),
    })
}

/// Does the work that cannot be done from a worker's seat.
#[cold]
fn carry_out(
    service: &Service,
    work: Deferred,
    request: Request<'static>,
    who: &Credentials,
) -> Option<Reply> {
    match work {
        Deferred::Scrub => {
            service.chores.request_scrub(request);
            None
        }
        Deferred::Rollback { name, force } => Some(explained(
            request,
            name.len(),
            service.rollback(&name, force, who),
        )),
        Deferred::Unmount => {
            let mut seats = service.fs.take_all();
            let outcome = service.unmount(&mut seats);
            _ = service.socket.send(explained(request, 0, outcome));
            process::exit(outcome.is_err().into())
        }
    }
}

/// Replies with `outcome`, and with the reason for a failure after `input` bytes of the payload.
fn explained(mut request: Request, input: usize, outcome: Result<()>) -> Reply {
    match explain(outcome, &mut request.payload_mut()[input..]) {
        Ok(()) => request.reply(Ok(0)),
        Err(failure) => request.fail(failure.errno()),
    }
}
