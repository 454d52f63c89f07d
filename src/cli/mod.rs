//! The command line: one file or folder per subcommand, and the flags that they share.

mod backup;
mod bench;
mod check;
mod convert;
mod demo;
mod doctor;
mod flags;
mod generate;
mod health;
mod import;
mod profiles;
mod read;
mod reload;
mod restore;
mod run;
mod scan;
mod simulate;
mod sniff;
mod status;
mod write;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use tracing::Level;

use self::flags::{environment, negative_values};
use crate::console::{Done, Failure, output};
use crate::observe;
use crate::system::thread;

/// A Modbus TCP gateway for RTU and ASCII serial lines
#[derive(Parser)]
#[command(
    name = "multidrop",
    version,
    after_help = "Start with `multidrop demo`: it needs no hardware."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Log every frame on a line to stderr
    #[arg(long, global = true, display_order = 900)]
    trace: bool,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Args),
    Run(run::Args),
    Check(check::Args),
    Reload(reload::Args),
    Status(status::Args),
    Health(health::Args),
    Convert(convert::Args),
    Simulate(simulate::Args),
    Scan(scan::Args),
    Sniff(sniff::Args),
    Doctor(doctor::Args),
    Read(read::Args),
    Write(write::Args),
    Backup(backup::Args),
    Restore(restore::Args),
    Bench(bench::Args),
    Profiles(profiles::Args),
    Import(import::Args),
    Generate(generate::Args),
}

pub fn main() -> ExitCode {
    thread::exit_on_panic();
    let Err(failure) = execute(parse()) else {
        return ExitCode::SUCCESS;
    };
    if !matches!(failure, Failure::OutputClosed) {
        output::remark(format_args!("error: {failure}"));
    }
    ExitCode::from(
        if matches!(failure, Failure::Usage(_) | Failure::Config(_)) {
            2
        } else {
            1
        },
    )
}

fn parse() -> Cli {
    let mut arguments: Vec<_> = std::env::args_os().collect();
    negative_values::mark(&Cli::command(), &mut arguments);
    let added = environment::flags(Cli::command(), &arguments);
    arguments.extend(added.iter().map(environment::argument));
    Cli::try_parse_from(arguments).unwrap_or_else(|error| {
        if error.use_stderr() && !added.is_empty() {
            let names: Vec<_> = added
                .iter()
                .map(|(flag, _)| environment::name(flag))
                .collect();
            output::remark(format!("note: flags were taken from {}", names.join(", ")));
        }
        error.exit()
    })
}

fn execute(cli: Cli) -> Done {
    let level = match cli.command {
        _ if cli.trace => Some(Level::DEBUG),
        Command::Run(_) => Some(Level::INFO),
        Command::Demo(_) | Command::Simulate(_) => Some(Level::WARN),
        _ => None,
    };
    let _flushes_the_log = level.map(observe::log::start);
    let runtime = thread::runtime()?;
    let result = runtime.block_on(async {
        match cli.command {
            Command::Demo(args) => demo::run(args).await,
            Command::Run(args) => run::run(args).await,
            Command::Check(args) => check::run(&args),
            Command::Reload(args) => reload::run(args).await,
            Command::Status(args) => status::run(args).await,
            Command::Health(args) => health::run(args).await,
            Command::Convert(args) => convert::run(&args),
            Command::Simulate(args) => simulate::run(args).await,
            Command::Scan(args) => scan::run(args).await,
            Command::Sniff(args) => sniff::run(args).await,
            Command::Doctor(args) => doctor::run(args).await,
            Command::Read(args) => read::run(args).await,
            Command::Write(args) => write::run(args).await,
            Command::Backup(args) => backup::run(args).await,
            Command::Restore(args) => restore::run(args).await,
            Command::Bench(args) => bench::run(args).await,
            Command::Profiles(args) => profiles::run(&args),
            Command::Import(args) => import::run(args).await,
            Command::Generate(args) => generate::run(&args, Cli::command()),
        }
    });
    runtime.shutdown_background();
    result
}
