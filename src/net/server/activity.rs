//! What one client connection is doing.
//!
//! Its socket, its requests and their bodies each report here, and its supervisor reads the [`Phase`] that follows.
//! They all run on one thread. Another thread only looks, when it needs a connection to close.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crossbeam_utils::atomic::AtomicCell;

#[derive(Default)]
pub(super) struct Activity {
    stage: AtomicCell<Stage>,
    input: AtomicCell<Input>,
    output: AtomicCell<Output>,
    close: AtomicCell<Close>,
    requests: AtomicU32,
    /// The number of the latest request, while its body has not been read to its end. Otherwise zero.
    unfinished_body: AtomicU32,
    /// Requests and bodies that are under way.
    jobs: AtomicU32,
    /// Pieces of HTTP/2 answers that the client has not made room for.
    unsent_pieces: AtomicU32,
    /// Counts the times that the client made room, or got on with a body that was refused.
    progress: AtomicU32,
}

/// A connection only ever moves down this list.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Stage {
    #[default]
    Connected,
    /// It has sent a whole ClientHello or, without TLS, anything.
    Greeted,
    /// It no longer speaks HTTP.
    Upgraded,
    /// Our side is closed, and what the client still sends is thrown away.
    Lingering,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Input {
    #[default]
    Quiet,
    /// Part of the next request's head has come.
    HeadBegun,
    /// The client may still be sending something that nobody will read. This is final.
    Abandoned,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Output {
    /// Every answer has been written, and no request has come since.
    #[default]
    Settled,
    Owed,
    /// The client has stopped reading.
    Blocked,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Close {
    #[default]
    Clean,
    /// For as long as a clean close would make a cut-off answer look whole.
    Reset,
}

/// What a connection is waiting for. A phase's timer restarts when the number in it changes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    Head(u32),
    Busy,
    Stalled(u32),
    Idle(u32),
    Lingering(u32),
}

impl Activity {
    pub fn phase(&self) -> Phase {
        let requests = self.requests();
        if self.stage() == Stage::Lingering {
            Phase::Lingering(self.progress.load(Relaxed))
        } else if self.is_blocked() {
            Phase::Stalled(self.progress.load(Relaxed))
        } else if self.jobs.load(Relaxed) > 0 {
            // One stream's unread end must not close the connection under another.
            Phase::Busy
        } else if self.unsent_pieces.load(Relaxed) > 0 {
            Phase::Stalled(self.progress.load(Relaxed))
        } else if requests == 0 || self.input.load() == Input::HeadBegun {
            Phase::Head(requests)
        } else {
            Phase::Idle(requests)
        }
    }

    pub fn is_idle(&self) -> bool {
        matches!(self.phase(), Phase::Idle(_))
    }

    /// Whether the client has greeted, and its first request has not been answered yet.
    pub fn awaits_first_verdict(&self) -> bool {
        self.stage() != Stage::Connected && self.requests() <= self.jobs.load(Relaxed).min(1)
    }

    /// Whether the last request has been read whole and answered whole.
    pub fn is_between_requests(&self) -> bool {
        self.is_idle()
            && self.owes_nothing()
            && self.unfinished_body.load(Relaxed) == 0
            && self.input.load() == Input::Quiet
            && self.close() == Close::Clean
    }

    /// Whether it speaks HTTP, and has answered all that it was asked.
    pub fn owes_nothing(&self) -> bool {
        self.output.load() == Output::Settled && self.stage() == Stage::Greeted
    }

    pub fn stage(&self) -> Stage {
        self.stage.load()
    }

    pub fn enter(&self, stage: Stage) {
        self.stage.store(stage);
    }

    pub fn close(&self) -> Close {
        self.close.load()
    }

    pub fn close_by(&self, close: Close) {
        self.close.store(close);
    }

    pub fn note_progress(&self) {
        self.progress.fetch_add(1, Relaxed);
    }
}

/// What comes from the client.
impl Activity {
    pub fn requests(&self) -> u32 {
        self.requests.load(Relaxed)
    }

    /// Whether the next bytes to come would begin a request.
    pub fn expects_head(&self) -> bool {
        self.jobs.load(Relaxed) == 0
            && self.unfinished_body.load(Relaxed) == 0
            && self.input.load() == Input::Quiet
    }

    pub fn begin_head(&self) {
        self.input.store(Input::HeadBegun);
    }

    pub fn begin_request(&self) {
        self.requests.fetch_add(1, Relaxed);
        if self.input.load() == Input::HeadBegun {
            self.input.store(Input::Quiet);
        }
        if self.output.load() == Output::Settled {
            self.output.store(Output::Owed);
        }
    }

    /// Returns the request's number, for [`Self::end_body`].
    pub fn begin_body(&self, is_empty: bool) -> u32 {
        let request = self.requests();
        self.unfinished_body.store(if is_empty { 0 } else { request }, Relaxed);
        request
    }

    /// An earlier request's body may end after the next request has begun.
    pub fn end_body(&self, request: u32) {
        let _ = self.unfinished_body.compare_exchange(request, 0, Relaxed, Relaxed);
    }

    pub fn abandon_input(&self) {
        self.input.store(Input::Abandoned);
    }

    pub fn has_abandoned_input(&self) -> bool {
        self.input.load() == Input::Abandoned
    }

    pub fn begin_job(&self) {
        self.jobs.fetch_add(1, Relaxed);
    }

    pub fn end_job(&self) {
        self.jobs.fetch_sub(1, Relaxed);
    }
}

/// What goes to the client.
impl Activity {
    pub fn is_blocked(&self) -> bool {
        self.output.load() == Output::Blocked
    }

    pub fn note_write(&self, is_blocked: bool) {
        if self.is_blocked() != is_blocked {
            self.output.store(if is_blocked { Output::Blocked } else { Output::Owed });
            self.note_progress();
        }
    }

    pub fn note_flushed(&self) {
        self.output.store(if self.jobs.load(Relaxed) == 0 { Output::Settled } else { Output::Owed });
    }

    pub fn hold_piece(&self) {
        self.unsent_pieces.fetch_add(1, Relaxed);
    }

    pub fn release_piece(&self) {
        self.unsent_pieces.fetch_sub(1, Relaxed);
        self.note_progress();
    }
}
