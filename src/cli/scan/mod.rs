//! `multidrop scan`.

mod details;
mod found;

use std::time::Duration;

use indicatif::ProgressBar;
use tokio::time::{Instant, sleep_until};

use self::found::Found;
use crate::ask::client::Client;
use crate::ask::doctor::{self, Case, Diagnosis, LiveRig, Read};
use crate::ask::format_and_mode::{FormatAndMode, LineMode};
use crate::ask::probe::identify::Catalogue;
use crate::ask::probe::neighbours::Neighbours;
use crate::ask::probe::search::{self, Setting};
use crate::ask::probe::sunspec;
use crate::ask::target::{Target, check_device_address};
use crate::config::{Line, value};
use crate::console::output::{self, counted, progress, remark, say};
use crate::console::{Done, Failure};
use crate::device::Ranges;
use crate::event::{LineError, Outcome};
use crate::gateway::service::StopSignals;
use crate::settings::{NETWORK_DELAY, Timeout};
use crate::wire::{Exception, Span, Table};

const EXAMPLES: &str = "\
Each address is asked for holding register 0; an exception counts as an answer. Nothing is written.
In RTU, a silent address is then asked for discrete input 0x0300, which makes libmodbus devices listen again.
A device that answers is also asked for the model codes that the built-in profiles know, and for SunSpec's marker.
On a serial port, settings that are left out are searched for, the likeliest first. Ctrl-C keeps what was found.

Examples:
  multidrop scan --port /dev/ttyUSB0
  multidrop scan --port /dev/ttyUSB0 --baud 57600 --format 8E1 --mode rtu --json
  multidrop scan --port /dev/ttyUSB0 --site > site.toml
  multidrop scan --connect 192.0.2.7:4001 --mode rtu --baud 9600 --site
  multidrop scan --gateway 127.0.0.1:5020 --addresses 1-10,248-250 --details";

/// Keeps 247 addresses at about 30 s. Slower devices give themselves away by answering late.
const QUICK_TIMEOUT: Duration = Duration::from_millis(80);
/// For those. The slowest Thermokon setting is 3100 ms.
const PATIENT_TIMEOUT: Duration = Duration::from_millis(3500);
/// While searching, the wait for late replies before the next setting. Devices also forget half a frame in it.
const PAUSE_BETWEEN_SETTINGS: Duration = Duration::from_millis(600);

/// Find the devices on a line, and its settings
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The addresses to try [default: 1-247; through a gateway 1-255; with Modbus TCP 0-255]
    #[arg(long, value_name = "RANGES", value_parser = |text: &str| value::spans(text, 0, u16::MAX).map(Ranges::from_iter))]
    addresses: Option<Ranges>,
    /// Also find each device's read limit and response time. Reads up to 125 registers from address 0
    #[arg(long)]
    details: bool,
    /// Print a site file for what was found, with the cures that `doctor` finds. Implies --details
    #[arg(long, conflicts_with_all = ["json", "gateway", "config"])]
    site: bool,
    /// Print a JSON array with one object per device
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
    /// The baud rate, if it is known
    #[arg(long, value_parser = value::baud)]
    baud: Option<u32>,
}

struct Scan<'a> {
    args: &'a Args,
    addresses: Vec<u16>,
    /// The settings at which devices answer, once they are known.
    line: Option<Line>,
    /// Kept here so that Ctrl-C can close it.
    client: Option<Client>,
    found: Vec<Found>,
    /// Addresses whose replies were always damaged, which may be their firmware's doing.
    garbled: Vec<u16>,
}

pub async fn run(args: Args) -> Done {
    let is_modbus_tcp =
        args.target.port.is_none() && args.target.line(args.baud, None)?.bus.is_modbus_tcp();
    let all = match args.target.gateway {
        Some(_) => Span::between(1, 255),
        None if is_modbus_tcp => Span::between(0, 255),
        None => Span::between(1, 247),
    };
    let spans = args.addresses.as_ref().map_or(vec![all], Ranges::merged);
    let addresses = spans.into_iter().flat_map(Span::addresses).collect();
    let mut scan = Scan {
        args: &args,
        addresses,
        line: None,
        client: None,
        found: Vec::new(),
        garbled: Vec::new(),
    };
    let mut stop = StopSignals::new()?;
    let result = tokio::select! {
        result = scan.run() => result,
        () = stop.next() => {
            remark("interrupted; this is what was found so far");
            Ok(())
        }
    };
    scan.disconnect().await;
    scan.found.sort_by_key(|device| device.address);
    if result.is_ok() || !scan.found.is_empty() {
        scan.report()?;
    }
    result
}

impl Scan<'_> {
    async fn run(&mut self) -> Done {
        let target = &self.args.target;
        let line = if target.port.is_none() {
            Some(self.prepared(target, self.args.baud)?)
        } else {
            self.serial_line().await?
        };
        let Some(line) = line else {
            return Ok(());
        };
        let (addresses, bar) = (self.addresses.clone(), progress(self.addresses.len(), ""));
        self.line = Some(line.clone());
        self.sweep(&line, &addresses, &bar, PATIENT_TIMEOUT).await?;
        drop(bar);
        let models = Catalogue::load(&line.bus)?;
        self.identify(&line, &models).await?;
        if self.args.details || self.args.site {
            self.examine(&line, &models).await?;
        }
        Ok(())
    }

    /// The port at the settings that are given, or else at those that a device answers to.
    async fn serial_line(&mut self) -> Done<Option<Line>> {
        let format_and_mode = &self.args.target.format_and_mode;
        let settings = search::settings(
            self.args.baud,
            format_and_mode.format,
            format_and_mode.serial_mode()?,
        );
        match settings[..] {
            [] => Err(Failure::Usage(
                "RTU needs 8 data bits; use --format 8E1, or --mode ascii".into(),
            )),
            [only] => self.line_at(only).map(Some),
            _ => self.search(&settings).await,
        }
    }

    fn line_at(&self, Setting { speed, mode, .. }: Setting) -> Done<Line> {
        let format_and_mode = FormatAndMode {
            format: Some(speed.format),
            mode: Some(LineMode::Serial(mode)),
        };
        self.prepared(
            &Target {
                format_and_mode,
                ..self.args.target.clone()
            },
            Some(speed.baud),
        )
    }

    fn prepared(&self, target: &Target, baud: Option<u32>) -> Done<Line> {
        let mut line = target.line(baud, None)?;
        for number in &self.addresses {
            check_device_address(&line, *number)?;
        }
        let quick = if line.bus.is_modbus_tcp() {
            NETWORK_DELAY
        } else {
            QUICK_TIMEOUT
        };
        let timeout = target.fixed_timeout()?.unwrap_or(quick);
        line.edit_devices(|device| {
            device.set_timeout(Timeout::Fixed(timeout));
            device.retries = 0;
        });
        // At a wrong setting, garbage may look like the start of an ASCII frame.
        if line.port().is_some() && target.piece_timeout.is_none() {
            line.bus.piece_timeout = line.bus.piece_timeout.min(Duration::from_millis(200));
        }
        Ok(line)
    }

    /// Tries a few addresses at a time until one answers.
    async fn search(&mut self, settings: &[Setting]) -> Done<Option<Line>> {
        let attempts = search::attempts(settings, &self.addresses);
        let bar = progress(settings.len() * self.addresses.len(), "");
        for (setting, addresses) in attempts {
            let line = self.line_at(setting)?;
            self.line = Some(line.clone());
            self.garbled.clear();
            self.sweep(&line, &addresses, &bar, PAUSE_BETWEEN_SETTINGS)
                .await?;
            if self.confirm(&line).await? {
                self.addresses
                    .retain(|address| !addresses.contains(address));
                return Ok(Some(line));
            }
        }
        Ok(None)
    }

    /// What was heard may have been a very late reply to an earlier setting, so it is asked for again.
    async fn confirm(&mut self, line: &Line) -> Done<bool> {
        let Some(first) = self
            .found
            .first()
            .map(|device| line.bus.address(device.address))
        else {
            return Ok(false);
        };
        self.connect(&with_timeout(line.clone(), PATIENT_TIMEOUT))
            .await?;
        let (request, mut answers) = (Read::first_register().pdu(), 0);
        for _ in 0..3 {
            let (outcome, _) = self.client()?.ask(first, &request).await?;
            answers += usize::from([Outcome::Ok, Outcome::Exception].contains(&outcome));
        }
        if answers == 0 {
            self.found.clear();
        }
        Ok(answers > 0)
    }

    /// Afterwards it listens for `linger`, in case the last addresses answer late.
    async fn sweep(
        &mut self,
        line: &Line,
        addresses: &[u16],
        bar: &ProgressBar,
        linger: Duration,
    ) -> Done {
        let place = self
            .args
            .target
            .gateway
            .clone()
            .unwrap_or_else(|| line.summary());
        let (mut unsure, mut listen_until) = (Vec::new(), None);
        self.connect(line).await?;
        let mut neighbours = Neighbours::on(line);
        for &number in addresses {
            bar.set_message(format!(
                "{place}, address {number}; {} found",
                self.found.len()
            ));
            let began = Instant::now();
            let outcome = self.ask(line, number).await?;
            let address = line.bus.address(number);
            if neighbours
                .release(self.client()?, address, outcome, began)
                .await?
            {
                unsure.push(number);
            }
            match outcome {
                Outcome::Corrupt | Outcome::Busy => unsure.push(number),
                Outcome::Timeout => listen_until = Some(Instant::now() + linger),
                _ => {}
            }
            bar.inc(1);
        }
        if let Some(end) = listen_until.filter(|_| self.args.target.gateway.is_none()) {
            sleep_until(end).await;
        }
        let stats = self.client()?.stats().await.unwrap_or_default();
        let late = stats
            .real_devices()
            .filter(|(_, device)| device.error(LineError::LateReply).count > 0);
        unsure.extend(late.map(|(address, _)| address.number()));
        unsure.sort_unstable();
        unsure.dedup();
        if !unsure.is_empty() {
            self.connect(&with_timeout(line.clone(), PATIENT_TIMEOUT))
                .await?;
        }
        for number in unsure {
            match self.ask(line, number).await? {
                Outcome::Ok | Outcome::Exception => {}
                Outcome::Corrupt => {
                    self.garbled.push(number);
                    bar.suspend(|| {
                        remark(format!(
                            "address {number}: damaged replies; two devices may share it, or `multidrop doctor` may find a cure"
                        ))
                    });
                }
                outcome => bar.suspend(|| {
                    remark(format!(
                        "address {number}: no clear answer ({})",
                        outcome.label()
                    ))
                }),
            }
        }
        Ok(())
    }

    async fn ask(&mut self, line: &Line, number: u16) -> Done<Outcome> {
        let began = Instant::now();
        let (outcome, reply) = self
            .client()?
            .ask(line.bus.address(number), &Read::first_register().pdu())
            .await?;
        // The far end may be a gateway itself, which says so for a unit that is absent.
        let is_absent = line.bus.is_modbus_tcp()
            && matches!(
                reply.exception(),
                Some(Exception::NO_PATH | Exception::NO_REPLY)
            );
        if [Outcome::Ok, Outcome::Exception].contains(&outcome) && !is_absent {
            let line = Some(line).filter(|_| self.args.target.gateway.is_none());
            self.found.push(Found {
                exception: reply.exception().map(|exception| exception.0),
                register_zero: Table::Holding.values_in(&reply, 1).map(|words| words[0]),
                ..Found::new(number, line, began.elapsed())
            });
        }
        Ok(outcome)
    }

    async fn identify(&mut self, line: &Line, models: &Catalogue) -> Done {
        let bar = progress(self.found.len(), "asking for model codes");
        for index in 0..self.found.len() {
            let address = line.bus.address(self.found[index].address);
            // Some devices meet an address that they lack with silence, so this must not be patient.
            let timeout = (3 * self.found[index].round_trip + QUICK_TIMEOUT).min(PATIENT_TIMEOUT);
            if self.args.target.gateway.is_none() {
                self.connect(&with_timeout(line.clone(), timeout)).await?;
            }
            self.found[index].profile = models.identify(self.client()?, &line.bus, address).await?;
            if self.found[index].profile.is_none() {
                let zero = self.found[index].register_zero;
                self.found[index].sunspec =
                    sunspec::recognise(self.client()?, &line.bus, models, address, zero).await?;
            }
            bar.inc(1);
        }
        Ok(())
    }

    async fn examine(&mut self, line: &Line, models: &Catalogue) -> Done {
        let garbled = self.garbled.iter().filter(|_| self.args.site);
        let garbled: Vec<Found> = garbled
            .map(|number| Found::new(*number, Some(line), PATIENT_TIMEOUT))
            .collect();
        let bar = progress(self.found.len() + garbled.len(), "");
        for index in 0..self.found.len() {
            let case = details::case(self.args, models, line, &self.found[index], &self.found)?;
            if let Some(diagnosis) = self.diagnose(case, &bar).await? {
                self.found[index].note(diagnosis);
            }
        }
        for mut device in garbled {
            let case = details::case(self.args, models, line, &device, &self.found)?;
            if let Some(diagnosis) = self.diagnose(case, &bar).await?.filter(|it| it.is_cured) {
                device.note(diagnosis);
                self.found.push(device);
            }
        }
        Ok(())
    }

    async fn diagnose(&mut self, case: Option<Case>, bar: &ProgressBar) -> Done<Option<Diagnosis>> {
        bar.inc(1);
        let Some(case) = case else {
            return Ok(None);
        };
        let announce = |step: &str| bar.set_message(format!("address {}: {step}", case.address));
        let mut rig = LiveRig::new(&self.args.target, &mut self.client, &announce).await;
        doctor::examine(&case, &mut rig).await.map(Some)
    }

    async fn connect(&mut self, line: &Line) -> Done {
        // A far end that takes one connection may not take the next at once.
        if let (Some(Client::Line(handle, ..)), None) = (&mut self.client, line.port()) {
            handle.reconfigure(line.clone()).await;
            return Ok(());
        }
        self.disconnect().await;
        self.client = Some(self.args.target.connect(line).await?);
        Ok(())
    }

    fn client(&mut self) -> Done<&mut Client> {
        self.client
            .as_mut()
            .ok_or_else(|| Failure::Other("the line is closed".into()))
    }

    async fn disconnect(&mut self) {
        if let Some(client) = self.client.take() {
            client.close().await;
        }
    }

    fn report(&self) -> Done {
        let has_far_end = self.line.as_ref().is_some_and(|line| line.port().is_none());
        let line = self.line.as_ref().filter(|_| !self.found.is_empty());
        match (line, &self.args.target.gateway) {
            (None, None) if has_far_end => remark(
                "no device answered; check --mode and the far end's own settings, or raise --timeout",
            ),
            (None, None) => remark(
                "no device answered; check the power and wiring, swap A and B, leave settings out, or raise --timeout",
            ),
            (None, Some(_)) => {
                remark("no unit answered; the gateway's status page shows its routes and lines")
            }
            (Some(line), None) if line.bus.is_modbus_tcp() => remark(format!(
                "{} at {}",
                counted(self.found.len(), "unit"),
                line.endpoint
            )),
            (Some(line), None) => remark(format!(
                "{} at {}",
                counted(self.found.len(), "device"),
                line.summary()
            )),
            (Some(_), Some(gateway)) => remark(format!(
                "{} behind {gateway}",
                counted(self.found.len(), "device")
            )),
        }
        if self.args.json {
            output::json(&self.found)?;
        } else if self.args.site {
            let line = line
                .ok_or_else(|| Failure::Other("there is nothing to put in a site file".into()))?;
            say!(
                "{}",
                details::site(line, &self.args.target.site_keys(), &self.found).trim_end()
            );
        } else {
            for device in &self.found {
                say!("{device}");
            }
        }
        Ok(())
    }
}

fn with_timeout(mut line: Line, timeout: Duration) -> Line {
    line.edit_devices(|device| device.timeout = device.timeout.max(timeout));
    line
}
