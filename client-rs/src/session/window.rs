//! The bound on what is sent and not yet answered.

use super::call::Call;
use crate::Options;

pub(super) struct Window {
    requests: usize,
    bytes: usize,
    /// Unanswered, and not bounded here.
    urgent: usize,
    max_requests: usize,
    max_bytes: usize,
}

impl Window {
    pub(super) fn new(options: &Options) -> Self {
        let (max_requests, max_bytes) = (options.max_in_flight, options.max_in_flight_bytes);
        Self { requests: 0, bytes: 0, urgent: 0, max_requests, max_bytes }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.requests + self.urgent == 0
    }

    /// Takes a place for the call, if there is one.
    pub(super) fn enter(&mut self, call: &Call) -> bool {
        if call.is_held || call.is_urgent {
            self.urgent += usize::from(call.is_urgent);
            return true;
        }
        let bytes = self.bytes + call.body.len();
        if self.requests >= self.max_requests || (self.requests > 0 && bytes > self.max_bytes) {
            return false;
        }
        (self.requests, self.bytes) = (self.requests + 1, bytes);
        true
    }

    pub(super) fn leave(&mut self, call: &Call) {
        if call.is_urgent {
            self.urgent -= 1;
        } else if !call.is_held {
            self.requests -= 1;
            self.bytes -= call.body.len();
        }
    }
}
