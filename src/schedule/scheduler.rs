//! Which telegram goes to the link next, and what follows from its ending.

use super::overheard::Overheard;
use super::resync::{ExtraRead, Resync};
use super::transaction::Transaction;
use super::turns::{Choice, Search, Slot, Turns};
use super::workload::Workload;
use crate::device::{Plan, Telegram};
use crate::event::{Answer, ClientId, Event, MovedOn, Outcome, Submission, Tally};
use crate::link::{Attempt, Availability, Ending, Outgoing, Report};
use crate::settings::Settings;
use crate::time::{Moment, Timer, Wake};
use crate::wire::Address;

pub struct Schedule<T> {
    work: Workload<T>,
    turns: Turns,
    resync: Resync,
    overheard: Overheard,
    /// By the number of their telegram.
    on_the_line: Vec<(u64, Transaction<T>)>,
    telegrams: u64,
    /// When the line last ended a telegram, or came up.
    last_progress: Moment,
}

impl<T> Schedule<T> {
    pub fn new(settings: Settings) -> Self {
        Self {
            work: Workload::new(settings),
            turns: Turns::default(),
            resync: Resync::default(),
            overheard: Overheard::default(),
            on_the_line: Vec::new(),
            telegrams: 0,
            last_progress: Moment::default(),
        }
    }

    pub fn handle_request(
        &mut self,
        now: Moment,
        mut submission: Submission<T>,
        link: &dyn Availability,
    ) {
        submission.address = self.work.settings.address(submission.address.number());
        if self.work.settings.listen_only {
            let line = (&self.work.settings, self.work.is_down);
            return self
                .overheard
                .serve(now, line, submission, &mut self.work.outbox);
        }
        self.work.admit(now, submission, link);
    }

    /// Puts the client's waiting reads behind the wanted ones.
    pub fn handle_moved_on(&mut self, now: Moment, sign: MovedOn) {
        self.turns.patience.note(now, sign);
        for address in self.work.queue.supersede(now, sign.client, sign.has_closed) {
            self.work.outbox.count(address, Tally::Superseded);
        }
    }

    pub fn handle_client_gone(&mut self, now: Moment, client: ClientId) {
        for (_, transaction) in &mut self.on_the_line {
            transaction.abandon(client);
        }
        self.work.drop_client(now, client);
    }

    pub fn handle_withdrawal(&mut self, now: Moment, is_withdrawn: impl Fn(&T) -> bool) {
        self.work.withdraw(now, is_withdrawn);
    }

    pub fn handle_report(&mut self, now: Moment, report: Report, link: &dyn Availability) {
        let (number, ending, took) = match report {
            Report::ForeignWrite(address) => {
                self.work.interrupt_own_reads(address);
                self.overheard.forget(address);
                return self.work.devices.clear_cache(now, address);
            }
            Report::OverheardChange(address, request) => {
                return self
                    .overheard
                    .note_change(&self.work.settings, address, &request);
            }
            Report::OverheardReply {
                address,
                request,
                reply,
                asked_at,
            } => {
                return self.overheard.note_reply(
                    &self.work.settings,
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
            self.work.queue.rotate(transaction.client);
        }
        if transaction.is_trial {
            self.work.devices.trials.note_trial(now, took);
        }
        match ending {
            Ending::Reply { pdu, may_be_late } => {
                self.work
                    .devices
                    .note_reply(now, &transaction, &self.work.settings);
                self.resync.note_reply(transaction.address);
                if may_be_late && transaction.plan.telegram().is_comparison {
                    self.work.proceed(now, transaction, Plan::stop_comparing);
                } else if may_be_late && transaction.retries_prefetch() && pdu.exception().is_some()
                {
                    // It may be from before the client asked, and failures are not cached.
                    self.work.retry_or_fail(now, transaction, Outcome::Corrupt);
                } else {
                    self.work
                        .proceed(now, transaction, |plan| plan.advance(pdu));
                }
            }
            Ending::Sent => self.work.proceed(now, transaction, |plan| {
                plan.advance(plan.telegram().pdu.confirmation())
            }),
            Ending::Timeout => {
                if transaction.is_poll && transaction.is_trial {
                    self.work.poll.note_unanswered_trial(now, took);
                }
                self.resync.note_timeout(now, transaction.address);
                if self.work.devices.note_timeout(now, &transaction, took) {
                    self.work.note_offline(now, transaction.address);
                }
                self.work.retry_or_fail(now, transaction, Outcome::Timeout);
            }
            Ending::Corrupt => self.work.retry_or_fail(now, transaction, Outcome::Corrupt),
            Ending::Interrupted if !transaction.was_interrupted => {
                transaction.was_interrupted = true;
                self.work.wait_for_turn(now, transaction);
            }
            Ending::Lost | Ending::Interrupted => {
                self.work.fail(now, transaction, Outcome::PortDown)
            }
        }
    }

    pub fn handle_line_up(&mut self, now: Moment) {
        (self.work.is_down, self.last_progress) = (false, now);
        // It may be another line, and writes may have been missed.
        self.overheard = Overheard::default();
    }

    pub fn handle_line_down(&mut self, now: Moment) {
        self.work.note_line_down(now);
    }

    pub fn handle_time(&mut self, now: Moment, link: &dyn Availability) {
        self.work.keep_deadlines(now, &mut self.on_the_line);
        let last_progress = if self.on_the_line.is_empty() {
            self.last_progress
        } else {
            now
        };
        self.work.expire(now, last_progress, link);
    }

    /// A telegram to hand to the link now.
    pub fn poll_telegram(&mut self, now: Moment, link: &dyn Availability) -> Option<Outgoing> {
        self.work.keep_deadlines(now, &mut self.on_the_line);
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
                Slot::Transaction(index) => Some(self.work.queue.take_transaction(place, index)),
                Slot::Request(index) => self
                    .work
                    .queue
                    .take_request(place, index)
                    .and_then(|it| self.work.begin(now, it, link)),
                Slot::Superseded { index, .. } => self
                    .work
                    .queue
                    .take_superseded(place, index)
                    .and_then(|it| self.work.begin(now, it, link)),
            };
            let Some(mut transaction) = transaction else {
                continue;
            };
            transaction.is_out_of_turn = matches!(slot, Slot::Superseded { in_turn: false, .. });
            if !self.work.devices.eeprom_allows(now, &mut transaction) {
                self.work
                    .outbox
                    .events
                    .push_back(Event::EepromLimitReached(address));
                self.work.fail(now, transaction, Outcome::Refused);
            } else if transaction.requests.len() > 1
                && self.work.devices.ready_at(
                    link,
                    address,
                    &transaction.plan,
                    transaction.is_retrying(),
                ) > now
            {
                // Merging has changed the size of its reply.
                self.work.wait_for_turn(now, transaction);
            } else {
                self.turns
                    .note(slot, transaction.priority, self.work.queue.has_superseded());
                return Some(self.send(now, transaction));
            }
        }
        if !self.has_idle_time(link) {
            return None;
        }
        let is_wanted = |address: Address| {
            self.work
                .queue
                .requests()
                .any(|request| request.address.meets(address))
        };
        let transaction = self
            .work
            .prefetch
            .next(
                now,
                &self.work.devices,
                link,
                is_wanted,
                &mut self.work.outbox,
            )
            .or_else(|| {
                self.work
                    .poll
                    .next(now, &self.work.devices, link, is_wanted)
            })?;
        self.work.devices.note_begun(&transaction);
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
                    .then(|| self.work.prefetch.wake(&self.work.devices, link))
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
            Timer::Queue.at(self.work.queue.next_expiry()),
            Timer::Deadline.at(self.work.next_deadline().filter(|_| has_work)),
        ])
    }

    /// When a device's `poll` next needs the line.
    pub fn next_poll(&self, link: &dyn Availability) -> Option<Moment> {
        self.work.poll.wake(&self.work.devices, link)
    }

    pub fn poll_answer(&mut self) -> Option<Answer<T>> {
        self.work.outbox.answers.pop_front()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.work.outbox.events.pop_front()
    }

    pub fn reconfigure(&mut self, now: Moment, settings: Settings) {
        self.work.reconfigure(now, settings);
    }

    pub fn set_paused(&mut self, paused: bool) {
        self.work.set_paused(paused);
    }

    pub fn drain(&mut self, now: Moment) {
        self.work.drain(now);
    }

    pub fn is_at_rest(&self) -> bool {
        self.work.devices.are_at_rest() && !self.resync.is_on_the_line()
    }

    pub fn queue_depth(&self) -> usize {
        self.work.queue.len()
    }

    fn choose(&self, now: Moment, link: &dyn Availability) -> Result<Choice, Option<Moment>> {
        Search::new(
            now,
            &self.work.queue,
            &self.work.devices,
            &self.turns,
            link,
            self.work.is_serving(),
        )
        .choose()
    }

    fn next_resync(&self, now: Moment, link: &dyn Availability) -> Option<ExtraRead> {
        let may_begin = self.work.is_serving();
        self.resync
            .next(now, &self.work.queue, &self.work.devices, link, may_begin)
    }

    fn send_resync(&mut self, now: Moment, extra: ExtraRead) -> Outgoing {
        let device = &self.work.devices[extra.address].settings;
        let longest = device.timeout + device.guard();
        let attempt = self
            .resync
            .note_sent(now, self.telegrams + 1, extra.address, longest);
        self.work.outbox.count(extra.address, Tally::Telegram);
        self.work.outbox.count(extra.address, Tally::Resync);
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
                self.work.devices.note_alive(now, address);
                self.resync.note_reply(address);
            }
            Ending::Timeout if attempt == Attempt::Last => {
                let reads = self.work.queue.remove_requests(|it| {
                    it.address == address
                        && it.is_read()
                        && link.guard_end(address, &it.plan.telegram(), false) > now
                });
                self.work.outbox.turn_away(now, reads, Outcome::Timeout);
                if self.work.devices.note_silence(now, address) {
                    self.work.note_offline(now, address);
                }
            }
            _ => {}
        }
    }

    fn has_idle_time(&self, link: &dyn Availability) -> bool {
        let is_idle = link.is_free() && self.on_the_line.is_empty();
        is_idle && self.work.is_serving() && !self.work.devices.is_broadcasting()
    }

    fn send(&mut self, now: Moment, mut transaction: Transaction<T>) -> Outgoing {
        let (address, telegram) = (transaction.address, transaction.plan.telegram());
        transaction.note_telegram(now, &telegram, &mut self.work.outbox);
        self.work.devices.note_wear(
            now,
            address,
            &telegram,
            &self.work.settings,
            &mut self.work.outbox,
        );
        let attempt = if self.work.devices[address].is_sure_to_retry(&transaction)
            && !telegram.is_comparison
        {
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
            .work
            .settings
            .request_time(&self.work.devices[address].settings, &telegram.pdu);
        self.work.devices.note_sent(now + request_time, address);
        self.telegrams += 1;
        Outgoing {
            number: self.telegrams,
            address,
            telegram,
            attempt,
        }
    }
}
