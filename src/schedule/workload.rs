//! A request's way: it is answered at once or waits, becomes a transaction, and ends.

use super::deadlines::{self, Deadlines};
use super::devices::Devices;
use super::outbox::Outbox;
use super::poll::Poll;
use super::prefetch::Prefetch;
use super::queue::Queue;
use super::recent_writes::RecentWrites;
use super::request::Request;
use super::share;
use super::transaction::Transaction;
use crate::device::{Plan, Step};
use crate::event::{ClientId, Deadline, Event, Outcome, Priority, Submission, Tally};
use crate::link::Availability;
use crate::settings::Settings;
use crate::time::Moment;
use crate::wire::{Address, Exception, Pdu, function};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Intake {
    Serving,
    /// Requests wait, and none is begun.
    Paused,
    /// Requests are turned away.
    Draining,
}

/// All that a line has in hand, apart from the telegrams that are out.
pub struct Workload<T> {
    pub settings: Settings,
    pub queue: Queue<T>,
    pub devices: Devices,
    pub prefetch: Prefetch<T>,
    pub poll: Poll<T>,
    pub outbox: Outbox<T>,
    /// Requests fail at once.
    pub is_down: bool,
    intake: Intake,
    recent_writes: RecentWrites,
    /// No request's deadline is before this.
    next_deadline: Option<Moment>,
}

impl<T> Workload<T> {
    pub fn new(settings: Settings) -> Self {
        let mut devices = Devices::default();
        Self {
            poll: Poll::new(&settings, &mut devices),
            settings,
            queue: Queue::default(),
            devices,
            prefetch: Prefetch::new(),
            outbox: Outbox::new(),
            is_down: false,
            intake: Intake::Serving,
            recent_writes: RecentWrites::default(),
            next_deadline: None,
        }
    }

    /// Whether waiting requests may be begun.
    pub fn is_serving(&self) -> bool {
        self.intake == Intake::Serving
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.next_deadline
    }

    pub fn admit(&mut self, now: Moment, submission: Submission<T>, link: &dyn Availability) {
        let Submission {
            client,
            priority,
            address,
            ref pdu,
            ..
        } = submission;
        let needs_reply = pdu.is_read() || pdu.function() == function::READ_WRITE_REGISTERS;
        let plan = match Plan::new(
            &self.devices.enter(address, &self.settings).settings.rules,
            pdu.clone(),
        ) {
            Ok(_) if address.is_broadcast() && needs_reply => Err(Exception::NO_PATH),
            // A route may be a moment older than the settings.
            Ok(_) if !self.settings.reaches(address) => Err(Exception::NO_PATH),
            plan => plan,
        };
        let plan = match plan {
            Ok(plan) => plan,
            Err(exception) => {
                let request = pdu.clone();
                self.outbox
                    .events
                    .push_back(Event::Refused { address, request });
                let reply = submission.pdu.refusal(exception);
                return self.outbox.answer_at_once(
                    address,
                    submission.token,
                    (Outcome::Refused, reply),
                );
            }
        };
        let may_undo = self.recent_writes.may_undo(&submission);
        let is_in_order = !may_undo || !submission.unread.is_some_and(|it| it.client_has_closed);
        if is_in_order {
            self.recent_writes.note(now, &submission);
        }
        let wire_time = self.settings.wire_time(pdu);
        let mut request = Request::new(self.queue.new_id(), now, submission, plan, wire_time);
        request.may_undo = may_undo;
        if self.is_down {
            return self.outbox.turn_away(now, [request], Outcome::PortDown);
        }
        if self.intake == Intake::Draining || !is_in_order {
            return self.outbox.turn_away(now, [request], Outcome::Busy);
        }
        if priority == Priority::High {
            self.outbox.count(address, Tally::HighPriority);
        }
        self.prefetch
            .note_asked(now, &request, &self.devices[address]);
        let Some(request) = self.answer_without_line(now, request, false, link) else {
            return;
        };
        if self.queue.len() >= self.settings.queue_limit {
            match self.queue.make_room_for(client) {
                Some(displaced) => self.outbox.turn_away(now, [displaced], Outcome::Busy),
                None => return self.outbox.turn_away(now, [request], Outcome::Busy),
            }
        }
        self.next_deadline =
            deadlines::earlier(self.next_deadline, request.deadline.map(Deadline::at));
        self.queue.push(request);
        self.queue.expire_by(now + self.settings.queue_timeout);
    }

    /// Drops the client's unsent reads. Its writes still go out, unless they may undo a newer one.
    pub fn drop_client(&mut self, now: Moment, client: ClientId) {
        self.queue
            .transactions_mut()
            .for_each(|it| it.abandon(client));
        self.drop_unwanted(now);
        let reads = self
            .queue
            .remove_requests(|request| request.client == client && request.is_read());
        self.outbox.turn_away(now, reads, Outcome::Dropped);
        let outdated = self
            .queue
            .remove_requests(|request| request.client == client && request.may_undo);
        self.outbox.turn_away(now, outdated, Outcome::Busy);
    }

    /// Drops the reads with these tokens, as far as they are not begun.
    pub fn withdraw(&mut self, now: Moment, is_withdrawn: impl Fn(&T) -> bool) {
        let is_meant =
            |it: &Request<T>| it.is_read() && it.token.as_ref().is_some_and(&is_withdrawn);
        let reads = self.queue.remove_requests(is_meant);
        self.outbox.turn_away(now, reads, Outcome::Dropped);
    }

    pub fn note_line_down(&mut self, now: Moment) {
        self.is_down = true;
        for transaction in self.queue.remove_transactions(|_| true) {
            self.fail(now, transaction, Outcome::PortDown);
        }
        self.outbox
            .turn_away(now, self.queue.remove_requests(|_| true), Outcome::PortDown);
        self.devices.clear_cache(now, Address::BROADCAST);
        self.interrupt_own_reads(Address::BROADCAST);
    }

    /// Ends what has waited too long.
    pub fn expire(&mut self, now: Moment, last_progress: Moment, link: &dyn Availability) {
        if self.queue.next_expiry().is_none_or(|at| at > now) {
            return;
        }
        let patience = self.settings.queue_timeout;
        self.outbox.turn_away(
            now,
            self.queue
                .remove_requests(|it| it.arrived + patience <= now),
            Outcome::Busy,
        );
        // What is begun is given up only when the line carries nothing at all, as when it babbles.
        let stuck_at = |it: &Transaction<T>| {
            let after_gap = last_progress + self.devices[it.address].settings.frame_gap;
            after_gap.max(
                self.devices
                    .ready_at(link, it.address, &it.plan, it.is_retrying()),
            ) + patience
        };
        let stuck = self.queue.remove_transactions(|it| stuck_at(it) <= now);
        let waiting = self
            .queue
            .oldest_arrival()
            .map(|arrived| arrived + patience)
            .into_iter();
        self.queue
            .set_next_expiry(waiting.chain(self.queue.transactions().map(stuck_at)).min());
        for transaction in stuck {
            let outcome = transaction.outcome_if_given_up();
            self.fail(now, transaction, outcome);
        }
    }

    pub fn keep_deadlines(&mut self, now: Moment, on_the_line: &mut [(u64, Transaction<T>)]) {
        if self.next_deadline.is_none_or(|at| at > now) {
            return;
        }
        let deadlines = Deadlines {
            now,
            line: &self.settings,
            devices: &self.devices,
            outbox: &mut self.outbox,
        };
        self.next_deadline = deadlines.enforce(&mut self.queue, on_the_line);
        self.drop_unwanted(now);
    }

    /// Takes effect for requests that arrive from now on.
    pub fn reconfigure(&mut self, now: Moment, settings: Settings) {
        let lost = self
            .queue
            .remove_requests(|request| settings.listen_only || !settings.reaches(request.address));
        self.outbox.turn_away(now, lost, Outcome::Busy);
        self.devices.reconfigure(now, &settings);
        self.prefetch = Prefetch::new();
        self.poll.reconfigure(&settings, &mut self.devices);
        self.settings = settings;
        self.queue.reconsider_expiry();
    }

    pub fn set_paused(&mut self, paused: bool) {
        if self.intake != Intake::Draining {
            self.intake = if paused {
                Intake::Paused
            } else {
                Intake::Serving
            };
        }
    }

    /// Finishes what is begun, and turns everything else away.
    pub fn drain(&mut self, now: Moment) {
        self.intake = Intake::Draining;
        self.outbox
            .turn_away(now, self.queue.remove_requests(|_| true), Outcome::Busy);
    }

    /// Something else goes to this device.
    pub fn interrupt_own_reads(&mut self, address: Address) {
        self.prefetch.interrupt(address);
        self.poll.interrupt(address);
    }

    pub fn begin(
        &mut self,
        now: Moment,
        request: Request<T>,
        link: &dyn Availability,
    ) -> Option<Transaction<T>> {
        let mut request = self.answer_without_line(now, request, true, link)?;
        let device = &mut self.devices[request.address];
        if deadlines::is_too_late(now, &request, device.cost(request.wire_time)) {
            self.outbox.turn_away(now, [request], Outcome::Busy);
            return None;
        }
        device.precedence.note_begun(&request);
        if link.is_pipelined() {
            device.precedence.note_pipelined(&mut self.queue, &request);
        }
        let lost_prefetch = device.lost_prefetch_of(&request);
        // Another range, or a read that arrived later, may not be answered by the prefetch's late reply.
        request.alone |= lost_prefetch.is_some();
        let (others, merged) = share::gather(&mut self.queue, &request, &device.settings);
        if device.settings.cache.is_some() && request.plan.repeatable_read().is_some() {
            for missed in std::iter::once(&request).chain(&others) {
                self.outbox.count(request.address, Tally::CacheMiss);
                self.prefetch.note_served(missed, false, &mut self.outbox);
            }
        }
        self.interrupt_own_reads(request.address);

        let mut transaction = Transaction::new(now, request, others, merged);
        transaction.values_since = lost_prefetch.unwrap_or(now);
        self.devices.note_begun(&transaction);
        Some(transaction)
    }

    pub fn note_offline(&mut self, now: Moment, address: Address) {
        self.outbox.events.push_back(Event::WentOffline(address));
        if self.devices.live_devices_are_polled(now, address) {
            let device = &self.devices[address];
            let reads = self
                .queue
                .remove_requests(|it| it.address == address && device.holds_back(it.pdu()));
            self.outbox.turn_away(now, reads, Outcome::Offline);
        }
    }

    pub fn retry_or_fail(&mut self, now: Moment, transaction: Transaction<T>, outcome: Outcome) {
        let device = &self.devices[transaction.address];
        if transaction.plan.telegram().is_comparison {
            self.proceed(now, transaction, Plan::stop_comparing);
        } else if device.would_retry(&transaction) && self.intake != Intake::Draining {
            self.wait_for_turn(now, transaction);
        } else {
            self.fail(now, transaction, outcome);
        }
    }

    /// Moves on from the current telegram.
    pub fn proceed(
        &mut self,
        now: Moment,
        mut transaction: Transaction<T>,
        step: impl FnOnce(&mut Plan) -> Step,
    ) {
        (transaction.attempts, transaction.was_interrupted) = (0, false);
        match step(&mut transaction.plan) {
            Step::Continue => self.wait_for_turn(now, transaction),
            Step::Done(reply) => self.complete(now, transaction, &reply),
            Step::Unusable => self.fail(now, transaction, Outcome::Corrupt),
        }
    }

    pub fn wait_for_turn(&mut self, now: Moment, transaction: Transaction<T>) {
        if transaction.is_unasked() {
            self.devices.note_ended(transaction.address);
            return match transaction.is_poll {
                true => self.poll.retry(transaction),
                false => self.prefetch.pause(transaction),
            };
        }
        if transaction.is_unwanted() {
            return self.fail(now, transaction, Outcome::Dropped);
        }
        self.queue.park(transaction);
        self.queue.expire_by(now + self.settings.queue_timeout);
    }

    pub fn fail(&mut self, now: Moment, transaction: Transaction<T>, outcome: Outcome) {
        self.release_device(&transaction);
        transaction.fail(now, outcome, &mut self.outbox);
    }

    /// Gives the request back if it needs the line.
    fn answer_without_line(
        &mut self,
        now: Moment,
        mut request: Request<T>,
        at_its_turn: bool,
        link: &dyn Availability,
    ) -> Option<Request<T>> {
        if let Some(reply) = self.cached_reply(now, &request, at_its_turn) {
            self.outbox.count(request.address, Tally::CacheHit);
            self.prefetch.note_served(&request, true, &mut self.outbox);
            self.outbox.answer(now, request, None, Outcome::Ok, reply);
        } else if self.devices.admit(now, &mut request, link) {
            return Some(request);
        } else {
            self.outbox.turn_away(now, [request], Outcome::Offline);
        }
        None
    }

    fn cached_reply(&self, now: Moment, request: &Request<T>, at_its_turn: bool) -> Option<Pdu> {
        let device = &self.devices[request.address];
        let max_age = device.settings.cache?;
        let (table, span) = request.plan.repeatable_read()?;
        let follows_own = || {
            self.queue
                .requests_of(request.client)
                .any(|earlier| earlier.address == request.address)
        };
        let would_overtake =
            self.queue.change_waits_for(request.address) || !at_its_turn && follows_own();
        device
            .cache
            .get(now, max_age, &device.settings.rules, table, span)
            .filter(|_| !would_overtake)
    }

    fn complete(&mut self, now: Moment, transaction: Transaction<T>, reply: &Pdu) {
        self.release_device(&transaction);
        self.devices
            .note_answered(now, &transaction, reply, &self.settings);
        if reply.exception().is_some() {
            self.prefetch.note_refused(&transaction, &mut self.outbox);
        }
        for request in transaction.complete(now, reply, &mut self.outbox) {
            if request.abandoned {
                self.outbox.turn_away(now, [request], Outcome::Dropped);
            } else if self.intake == Intake::Draining {
                self.outbox.turn_away(now, [request], Outcome::Busy);
            } else {
                let expiry = request.arrived + self.settings.queue_timeout;
                self.queue.restore(request);
                self.queue.expire_by(expiry);
            }
        }
    }

    fn release_device(&mut self, transaction: &Transaction<T>) {
        let address = transaction.address;
        self.devices.note_ended(address);
        if transaction.telegrams > 1 {
            self.devices[address]
                .precedence
                .renew(&mut self.queue, address);
        }
    }

    fn drop_unwanted(&mut self, now: Moment) {
        for transaction in self.queue.remove_transactions(Transaction::is_unwanted) {
            self.fail(now, transaction, Outcome::Dropped);
        }
    }
}
