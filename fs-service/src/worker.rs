//! The transport: takes requests from the scheme's socket to [`calls`](crate::calls), and sends
//! back the answers. There is one worker for each CPU.

use core::sync::atomic::Ordering::Relaxed;

use nova::{Credentials, FileSystem};
use runtime::error::{EAGAIN, EIO};
use runtime::scheme::{AWAIT_CLOSE, Reply, Request};
use runtime::{log, process};

use crate::calls::{self, Answer, Call, Deferred, explain};
use crate::failure::Result;
use crate::lasting::Receipt;
use crate::quota::Account;
use crate::receipts::Verdict;
use crate::seats::AllSeats;
use crate::service::Service;
use crate::{background, kill_point, platform};

/// Serves until the socket fails, and returns why.
pub fn serve(service: &'static Service, index: usize) -> runtime::Error {
    match service.is_measured {
        true => serve_all::<true>(service, index),
        false => serve_all::<false>(service, index),
    }
}

/// There are two copies, so that the usual one does not even ask whether to measure.
#[inline(never)]
fn serve_all<const MEASURED: bool>(service: &'static Service, index: usize) -> runtime::Error {
    service.socket.serve(|request| {
        platform::serve_as(index, request.id() as u16);
        let reply = answer::<MEASURED>(service, background::SEATS + index, request);
        kill_point!(Reply);
        reply
    })
}

#[inline]
fn answer<const MEASURED: bool>(
    service: &Service,
    seat: usize,
    mut request: Request<'static>,
) -> Option<Reply> {
    let (receipt, verdict) = service.receipts.begin(request.id(), request.attempt());
    let repeat = match verdict {
        Verdict::Run => false,
        Verdict::Repeat => true,
        Verdict::RunAlone => return answer_alone(service, receipt, request),
        Verdict::Refuse => {
            log!(
                "a request of process {} crashed the service twice",
                request.pid()
            );
            return Some(request.fail(EIO));
        }
    };
    let run = |fs: &_| match MEASURED {
        true => call_measured(service, fs, receipt, &mut request, repeat),
        false => call(service, fs, receipt, &mut request, repeat),
    };
    match service.fs.with(seat, run) {
        Ok(Answer::Deferred(Deferred::Scrub)) => {
            if service.waiting.lock().take(Account::of(&request)).is_err() {
                return Some(request.fail(EAGAIN));
            }
            service.chores.request_scrub(request);
            None
        }
        Ok(Answer::Deferred(work)) => Some(carry_out(
            service,
            &mut service.fs.take_all(),
            work,
            request,
        )),
        outcome => reply(service, request, outcome),
    }
}

#[cold]
fn answer_alone(
    service: &Service,
    receipt: &Receipt,
    mut request: Request<'static>,
) -> Option<Reply> {
    let mut seats = service.fs.take_all();
    receipt.alone(
        || match call(service, seats.get(), receipt, &mut request, false) {
            Ok(Answer::Deferred(work)) => Some(carry_out(service, &mut seats, work, request)),
            outcome => reply(service, request, outcome),
        },
    )
}

#[cold]
fn call_measured(
    service: &Service,
    fs: &FileSystem,
    receipt: &Receipt,
    request: &mut Request,
    repeat: bool,
) -> Result<Answer> {
    if !request.is_notice() {
        service.round_trips.fetch_add(1, Relaxed);
    }
    let name = calls::name_of(request.operation());
    fs.measure(name, || call(service, fs, receipt, request, repeat))
}

#[inline]
fn call(
    service: &Service,
    fs: &FileSystem,
    receipt: &Receipt,
    request: &mut Request,
    repeat: bool,
) -> Result<Answer> {
    let caller = *request.credentials();
    let call = Call {
        service,
        fs,
        who: &Credentials::new(caller.uid, caller.gid, caller.groups()),
        pid: request.pid(),
        handle: request.handle(),
        receipt,
        pages_before: request.pages_before_fault(),
        growth: request.growth_before_unmap(),
    };
    match repeat {
        false => call.dispatch(request.operation(), request.payload_mut()),
        true => call.repeat(request.operation(), request.payload_mut()),
    }
}

#[inline]
fn reply(service: &Service, request: Request<'static>, outcome: Result<Answer>) -> Option<Reply> {
    Some(match outcome {
        Ok(Answer::Value(value)) => request.reply(Ok(value as usize)),
        Ok(Answer::Filled { value, bytes }) => request.reply_with_payload(value, bytes),
        Ok(Answer::Handle(number)) => request.reply_with_handle(number, AWAIT_CLOSE),
        Ok(Answer::Object(ino, ceiling)) => request.reply_with_object(ino, ceiling),
        Ok(Answer::Wait(claim)) => {
            service.locks.wait(service, claim, request);
            return None;
        }
        Ok(Answer::Deferred(_)) => unreachable!("the callers see to that, since it takes seats"),
        Err(failure) => request.fail(failure.errno()),
    })
}

/// Does the work that cannot be done from a worker's seat.
#[cold]
fn carry_out(
    service: &Service,
    seats: &mut AllSeats<FileSystem>,
    work: Deferred,
    mut request: Request,
) -> Reply {
    match work {
        Deferred::Scrub => {
            let outcome = calls::scrub(seats.get(), request.payload_mut());
            explained(request, 0, outcome)
        }
        Deferred::Rollback { name, force } => {
            let caller = *request.credentials();
            let who = Credentials::new(caller.uid, caller.gid, caller.groups());
            explained(
                request,
                name.len(),
                service.rollback(seats, &name, force, &who),
            )
        }
        Deferred::Unmount => {
            let outcome = service.unmount(seats);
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
