//! A request's way: it is answered at once or waits, becomes a transaction, and ends.

use super::deadlines::{self, Deadlines};
use super::devices::Devices;
use super::outbox::Outbox;
use super::overheard::Overheard;
use super::poll::Poll;
use super::prefetch::Prefetch;
use super::queue::Queue;
use super::recent_writes::RecentWrites;
use super::request::Request;
use super::resync::{ExtraRead, Resync};
use super::share;
use super::transaction::Transaction;
use super::turns::{Choice, Search, Slot, Turns};
use crate::device::{Plan, Step, Telegram};
use crate::event::{
    Answer, ClientId, Deadline, Event, MovedOn, Outcome, Priority, Submission, Tally,
};
use crate::link::{Attempt, Availability, Ending, Outgoing, Report};
use crate::settings::Settings;
use crate::time::{Moment, Timer, Wake};
use crate::wire::{Address, Exception, Pdu, function};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Intake {
    Serving,
    /// Requests wait, and none is begun.
    Paused,
    /// Requests are turned away.
    Draining,
}

pub struct Schedule<T> {
    settings: Settings,
    intake: Intake,
    /// Requests fail at once.
    is_down: bool,
    queue: Queue<T>,
    turns: Turns,
    devices: Devices,
    prefetch: Prefetch<T>,
    poll: Poll<T>,
    resync: Resync,
    recent_writes: RecentWrites,
    overheard: Overheard,
    /// By the number of their telegram.
    on_the_line: Vec<(u64, Transaction<T>)>,
    telegrams: u64,
    /// When the line last ended a telegram, or came up.
    last_progress: Moment,
    /// No request's deadline is before this.
    next_deadline: Option<Moment>,
    outbox: Outbox<T>,
}

impl<T> Schedule<T> {
    pub fn new(settings: Settings) -> Self {
        let mut devices = Devices::default();
        Self {
            poll: Poll::new(&settings, &mut devices),
            settings,
            intake: Intake::Serving,
            is_down: false,
            queue: Queue::default(),
            turns: Turns::default(),
            devices,
            prefetch: Prefetch::new(),
            resync: Resync::default(),
            recent_writes: RecentWrites::default(),
            overheard: Overheard::default(),
            on_the_line: Vec::new(),
            telegrams: 0,
            last_progress: Moment::default(),
            next_deadline: None,
            outbox: Outbox::new(),
        }
    }

    pub fn handle_request(
        &mut self,
        now: Moment,
        mut submission: Submission<T>,
        link: &dyn Availability,
    ) {
        submission.address = self.settings.address(submission.address.number());
        if self.settings.listen_only {
            let line = (&self.settings, self.is_down);
            return self
                .overheard
                .serve(now, line, submission, &mut self.outbox);
        }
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

    /// Puts the client's waiting reads behind the wanted ones.
    pub fn handle_moved_on(&mut self, now: Moment, sign: MovedOn) {
        self.turns.patience.note(now, sign);
        for address in self.queue.supersede(now, sign.client, sign.has_closed) {
            self.outbox.count(address, Tally::Superseded);
        }
    }

    /// Drops the client's unsent reads. Its writes still go out, unless they may undo a newer one.
    pub fn handle_client_gone(&mut self, now: Moment, client: ClientId) {
        let on_the_line = self
            .on_the_line
            .iter_mut()
            .map(|(_, transaction)| transaction);
        self.queue
            .transactions_mut()
            .chain(on_the_line)
            .for_each(|it| it.abandon(client));
        for transaction in self.queue.remove_transactions(Transaction::is_unwanted) {
            self.fail(now, transaction, Outcome::Dropped);
        }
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
    pub fn handle_withdrawal(&mut self, now: Moment, is_withdrawn: impl Fn(&T) -> bool) {
        let is_meant =
            |it: &Request<T>| it.is_read() && it.token.as_ref().is_some_and(&is_withdrawn);
        let reads = self.queue.remove_requests(is_meant);
        self.outbox.turn_away(now, reads, Outcome::Dropped);
    }

    pub fn handle_report(&mut self, now: Moment, report: Report, link: &dyn Availability) {
        let (number, ending, took) = match report {
            Report::ForeignWrite(address) => {
                self.interrupt_own_reads(address);
                self.overheard.forget(address);
                return self.devices.clear_cache(now, address);
            }
            Report::OverheardChange(address, request) => {
                return self
                    .overheard
                    .note_change(&self.settings, address, &request);
            }
            Report::OverheardReply {
                address,
                request,
                reply,
                asked_at,
            } => {
                return self.overheard.note_reply(
                    &self.settings,
                    address,
                    (&request, &reply),
                    asked_at,
                );
            }
            Report::Ended {
                number,
                ending,
                took,
            } => (number, ending, took),
        };
        if let Some((address, attempt)) = self.resync.note_ended(now, number, took) {
            return self.end_resync(now, address, attempt, &ending, link);
        }
        let Some(index) = self.on_the_line.iter().position(|(own, _)| *own == number) else {
            return;
        };
        let (_, mut transaction) = self.on_the_line.remove(index);
        transaction.took += took;
        self.last_progress = now;
        if !transaction.is_out_of_turn {
            self.queue.rotate(transaction.client);
        }
        if transaction.is_trial {
            self.devices.trials.note_trial(now, took);
        }
        match ending {
            Ending::Reply { pdu, may_be_late } => {
                self.devices.note_reply(now, &transaction, &self.settings);
                self.resync.note_reply(transaction.address);
                if may_be_late && transaction.plan.telegram().is_comparison {
                    self.proceed(now, transaction, Plan::stop_comparing);
                } else if may_be_late && transaction.retries_prefetch() && pdu.exception().is_some()
                {
                    // It may be from before the client asked, and failures are not cached.
                    self.retry_or_fail(now, transaction, Outcome::Corrupt);
                } else {
                    self.proceed(now, transaction, |plan| plan.advance(pdu));
                }
            }
            Ending::Sent => self.proceed(now, transaction, |plan| {
                plan.advance(plan.telegram().pdu.confirmation())
            }),
            Ending::Timeout => {
                if transaction.is_poll && transaction.is_trial {
                    self.poll.note_unanswered_trial(now, took);
                }
                self.resync.note_timeout(now, transaction.address);
                if self.devices.note_timeout(now, &transaction, took) {
                    self.note_offline(now, transaction.address);
                }
                self.retry_or_fail(now, transaction, Outcome::Timeout);
            }
            Ending::Corrupt => self.retry_or_fail(now, transaction, Outcome::Corrupt),
            Ending::Interrupted if !transaction.was_interrupted => {
                transaction.was_interrupted = true;
                self.wait_for_turn(now, transaction);
            }
            Ending::Lost | Ending::Interrupted => self.fail(now, transaction, Outcome::PortDown),
        }
    }

    pub fn handle_line_up(&mut self, now: Moment) {
        (self.is_down, self.last_progress) = (false, now);
        // It may be another line, and writes may have been missed.
        self.overheard = Overheard::default();
    }

    pub fn handle_line_down(&mut self, now: Moment) {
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
    pub fn handle_time(&mut self, now: Moment, link: &dyn Availability) {
        self.keep_deadlines(now);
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
        let last_progress = if self.on_the_line.is_empty() {
            self.last_progress
        } else {
            now
        };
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

    /// A telegram to hand to the link now.
    pub fn poll_telegram(&mut self, now: Moment, link: &dyn Availability) -> Option<Outgoing> {
        self.keep_deadlines(now);
        if let Some(extra) = self.next_resync(now, link).filter(|it| it.at <= now) {
            return (link.gap_end(extra.address) <= now).then(|| self.send_resync(now, extra));
        }
        while let Ok(Choice {
            place,
            slot,
            address,
        }) = self.choose(now, link)
        {
            if link.gap_end(address) > now {
                return None;
            }
            let transaction = match slot {
                Slot::Transaction(index) => Some(self.queue.take_transaction(place, index)),
                Slot::Request(index) => self
                    .queue
                    .take_request(place, index)
                    .and_then(|it| self.begin(now, it, link)),
                Slot::Superseded { index, .. } => self
                    .queue
                    .take_superseded(place, index)
                    .and_then(|it| self.begin(now, it, link)),
            };
            let Some(mut transaction) = transaction else {
                continue;
            };
            transaction.is_out_of_turn = matches!(slot, Slot::Superseded { in_turn: false, .. });
            if !self.devices.eeprom_allows(now, &mut transaction) {
                self.outbox
                    .events
                    .push_back(Event::EepromLimitReached(address));
                self.fail(now, transaction, Outcome::Refused);
            } else if transaction.requests.len() > 1
                && self.devices.ready_at(
                    link,
                    address,
                    &transaction.plan,
                    transaction.is_retrying(),
                ) > now
            {
                // Merging has changed the size of its reply.
                self.wait_for_turn(now, transaction);
            } else {
                self.turns
                    .note(slot, transaction.priority, self.queue.has_superseded());
                return Some(self.send(now, transaction));
            }
        }
        if !self.has_idle_time(link) {
            return None;
        }
        let is_wanted = |address: Address| {
            self.queue
                .requests()
                .any(|request| request.address.meets(address))
        };
        let transaction = self
            .prefetch
            .next(now, &self.devices, link, is_wanted, &mut self.outbox)
            .or_else(|| self.poll.next(now, &self.devices, link, is_wanted))?;
        self.devices.note_begun(&transaction);
        Some(self.send(now, transaction))
    }

    /// When `handle_time` and `poll_telegram` next have something to do.
    pub fn poll_wake(&self, now: Moment, link: &dyn Availability) -> Option<Wake> {
        let resync = self.next_resync(now, link);
        let turn = match self.choose(now, link) {
            _ if let Some(extra) = resync.as_ref().filter(|it| it.at <= now) => {
                Timer::Silence.at(Some(link.gap_end(extra.address)))
            }
            Ok(choice) => Timer::Silence.at(Some(link.gap_end(choice.address))),
            Err(guard_end) => {
                let prefetch = self
                    .has_idle_time(link)
                    .then(|| self.prefetch.wake(&self.devices, link))
                    .flatten();
                let poll = self.next_poll(link).filter(|_| self.has_idle_time(link));
                Wake::first([
                    Timer::Guard.at(guard_end),
                    Timer::Prefetch.at(prefetch),
                    Timer::Poll.at(poll),
                ])
            }
        };
        let has_work = !self.is_at_rest() || self.queue_depth() > 0;
        Wake::first([
            turn,
            Timer::Guard.at(resync.map(|it| it.at).filter(|at| *at > now)),
            Timer::Queue.at(self.queue.next_expiry()),
            Timer::Deadline.at(self.next_deadline.filter(|_| has_work)),
        ])
    }

    /// When a device's `poll` next needs the line.
    pub fn next_poll(&self, link: &dyn Availability) -> Option<Moment> {
        self.poll.wake(&self.devices, link)
    }

    pub fn poll_answer(&mut self) -> Option<Answer<T>> {
        self.outbox.answers.pop_front()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.outbox.events.pop_front()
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

    pub fn is_at_rest(&self) -> bool {
        self.devices.are_at_rest() && !self.resync.is_on_the_line()
    }

    pub fn queue_depth(&self) -> usize {
        self.queue.len()
    }

    fn keep_deadlines(&mut self, now: Moment) {
        if self.next_deadline.is_none_or(|at| at > now) {
            return;
        }
        let deadlines = Deadlines {
            now,
            line: &self.settings,
            devices: &self.devices,
            outbox: &mut self.outbox,
        };
        self.next_deadline = deadlines.enforce(&mut self.queue, &mut self.on_the_line);
        for transaction in self.queue.remove_transactions(Transaction::is_unwanted) {
            self.fail(now, transaction, Outcome::Dropped);
        }
    }

    fn choose(&self, now: Moment, link: &dyn Availability) -> Result<Choice, Option<Moment>> {
        Search::new(
            now,
            &self.queue,
            &self.devices,
            &self.turns,
            link,
            self.intake == Intake::Serving,
        )
        .choose()
    }

    fn next_resync(&self, now: Moment, link: &dyn Availability) -> Option<ExtraRead> {
        let may_begin = self.intake == Intake::Serving;
        self.resync
            .next(now, &self.queue, &self.devices, link, may_begin)
    }

    fn send_resync(&mut self, now: Moment, extra: ExtraRead) -> Outgoing {
        let device = &self.devices[extra.address].settings;
        let longest = device.timeout + device.guard();
        let attempt = self
            .resync
            .note_sent(now, self.telegrams + 1, extra.address, longest);
        self.outbox.count(extra.address, Tally::Telegram);
        self.outbox.count(extra.address, Tally::Resync);
        self.outgoing(now, extra.address, Telegram::harmless(extra.read), attempt)
    }

    fn end_resync(
        &mut self,
        now: Moment,
        address: Address,
        attempt: Attempt,
        ending: &Ending,
        link: &dyn Availability,
    ) {
        self.last_progress = now;
        match ending {
            Ending::Reply { .. } => {
                self.devices.note_alive(now, address);
                self.resync.note_reply(address);
            }
            Ending::Timeout if attempt == Attempt::Last => {
                let reads = self.queue.remove_requests(|it| {
                    it.address == address
                        && it.is_read()
                        && link.guard_end(address, &it.plan.telegram(), false) > now
                });
                self.outbox.turn_away(now, reads, Outcome::Timeout);
                if self.devices.note_silence(now, address) {
                    self.note_offline(now, address);
                }
            }
            _ => {}
        }
    }

    fn has_idle_time(&self, link: &dyn Availability) -> bool {
        let is_idle = link.is_free() && self.on_the_line.is_empty();
        is_idle && self.intake == Intake::Serving && !self.devices.is_broadcasting()
    }

    /// Something else goes to this device.
    fn interrupt_own_reads(&mut self, address: Address) {
        self.prefetch.interrupt(address);
        self.poll.interrupt(address);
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

    fn begin(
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

    fn send(&mut self, now: Moment, mut transaction: Transaction<T>) -> Outgoing {
        let (address, telegram) = (transaction.address, transaction.plan.telegram());
        transaction.note_telegram(now, &telegram, &mut self.outbox);
        self.devices
            .note_wear(now, address, &telegram, &self.settings, &mut self.outbox);
        let attempt =
            if self.devices[address].is_sure_to_retry(&transaction) && !telegram.is_comparison {
                Attempt::Repeatable
            } else {
                Attempt::Last
            };
        let outgoing = self.outgoing(now, address, telegram, attempt);
        self.on_the_line.push((outgoing.number, transaction));
        outgoing
    }

    fn outgoing(
        &mut self,
        now: Moment,
        address: Address,
        telegram: Telegram,
        attempt: Attempt,
    ) -> Outgoing {
        let request_time = self
            .settings
            .request_time(&self.devices[address].settings, &telegram.pdu);
        self.devices.note_sent(now + request_time, address);
        self.telegrams += 1;
        Outgoing {
            number: self.telegrams,
            address,
            telegram,
            attempt,
        }
    }

    fn note_offline(&mut self, now: Moment, address: Address) {
        self.outbox.events.push_back(Event::WentOffline(address));
        if self.devices.live_devices_are_polled(now, address) {
            let device = &self.devices[address];
            let reads = self
                .queue
                .remove_requests(|it| it.address == address && device.holds_back(it.pdu()));
            self.outbox.turn_away(now, reads, Outcome::Offline);
        }
    }

    fn retry_or_fail(&mut self, now: Moment, transaction: Transaction<T>, outcome: Outcome) {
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
    fn proceed(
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

    fn wait_for_turn(&mut self, now: Moment, transaction: Transaction<T>) {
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

    fn fail(&mut self, now: Moment, transaction: Transaction<T>, outcome: Outcome) {
        self.release_device(&transaction);
        transaction.fail(now, outcome, &mut self.outbox);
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
}
