//! Answers and events that wait to be fetched.

use std::collections::VecDeque;

use super::request::Request;
use crate::event::{Answer, Event, Outcome, Tally};
use crate::time::Moment;
use crate::wire::{Address, Exception, Pdu};

pub struct Outbox<T> {
    pub answers: VecDeque<Answer<T>>,
    pub events: VecDeque<Event>,
}

impl<T> Outbox<T> {
    pub fn new() -> Self {
        Self {
            answers: VecDeque::new(),
            events: VecDeque::new(),
        }
    }

    pub fn count(&mut self, address: Address, tally: Tally) {
        self.events.push_back(Event::Counted(address, tally));
    }

    /// `began` is `None` for a request that never reached the line.
    pub fn answer(
        &mut self,
        now: Moment,
        mut request: Request<T>,
        began: Option<Moment>,
        outcome: Outcome,
        reply: Pdu,
    ) {
        self.answer_once(now, &mut request, began, outcome, reply);
    }

    fn answer_once(
        &mut self,
        now: Moment,
        request: &mut Request<T>,
        began: Option<Moment>,
        outcome: Outcome,
        reply: Pdu,
    ) {
        let Some(token) = request.token.take() else {
            return;
        };
        request.abandoned = true;
        let waited = began.map(|began| began.since(request.arrived));
        let took = now.since(request.arrived);
        self.events.push_back(Event::Finished {
            address: request.address,
            outcome,
            took,
            waited,
        });
        self.answers.push_back(Answer {
            token,
            outcome,
            reply,
        });
    }

    pub fn fail(
        &mut self,
        now: Moment,
        mut request: Request<T>,
        began: Option<Moment>,
        outcome: Outcome,
    ) {
        self.fail_early(now, &mut request, began, outcome);
    }

    /// The request stays where it is, and gets no second answer when it ends.
    pub fn fail_early(
        &mut self,
        now: Moment,
        request: &mut Request<T>,
        began: Option<Moment>,
        outcome: Outcome,
    ) {
        let exception = match outcome {
            Outcome::Busy | Outcome::Dropped | Outcome::Refused => Exception::BUSY,
            Outcome::PortDown => Exception::NO_PATH,
            _ => Exception::NO_REPLY,
        };
        let reply = request.pdu().refusal(exception);
        self.answer_once(now, request, began, outcome, reply);
    }

    /// Answers requests that never reached the line.
    pub fn turn_away(
        &mut self,
        now: Moment,
        requests: impl IntoIterator<Item = Request<T>>,
        outcome: Outcome,
    ) {
        for request in requests {
            if matches!(outcome, Outcome::Busy | Outcome::Dropped) {
                let Request {
                    client,
                    address,
                    wire_time: time,
                    ..
                } = request;
                self.events.push_back(Event::Demand {
                    client,
                    address,
                    request: request.pdu().clone(),
                    time,
                    is_met: false,
                });
            }
            self.fail(now, request, None, outcome);
        }
    }

    /// Answers what never becomes a request that a device could be given.
    pub fn answer_at_once(&mut self, address: Address, token: T, (outcome, reply): (Outcome, Pdu)) {
        self.events.push_back(Event::Finished {
            address,
            outcome,
            took: Default::default(),
            waited: None,
        });
        self.answers.push_back(Answer {
            token,
            outcome,
            reply,
        });
    }
}
