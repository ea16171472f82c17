//! The `saip` command.
#![forbid(unsafe_code)]

mod audit;
mod ca_file;
mod delegate;
mod doctor;
mod doctor_directory;
mod federation;
mod keygen;
mod keys;
mod moment;
mod output;
mod protocol;
mod proxy;
mod publish;
mod registry;
mod renegotiate;
mod request;
mod runtime;
mod sign;
mod stores;
mod submit;
mod tags;
mod target;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use clap_complete::Shell;
use runtime::block_on;

/// Makes keys for SAIP, ApertoID and Web Bot Auth, and signs requests with them
#[derive(Parser)]
#[command(name = "saip", version)]
enum Command {
    /// Make a key file, and print the TXT record to publish
    Keygen(keygen::Arguments),
    /// Print the header lines for one request, for `curl -H @-`
    Sign(sign::Arguments),
    /// Send one signed request, and print the answer
    Request(request::Arguments),
    /// Sign the requests that other programs on this host send to one site
    Proxy(proxy::Arguments),
    /// Copy a key file's key or secret into an encrypted file or a TPM
    Protect(stores::Protect),
    /// Check what a vendor has published, as an edge would see it
    Doctor(doctor::Arguments),
    /// Print an instance's line for `saip registry enrol`
    Enrolment(registry::Enrolment),
    /// Work with a registry
    Registry(registry::Arguments),
    /// Print a token that lets other infrastructure use a vendor's ids
    Delegate(delegate::Arguments),
    /// Work with an edge's audit log
    #[command(subcommand)]
    Audit(audit::Command),
    /// Write the manual pages and the shell completions to a folder
    #[command(hide = true)]
    Manual { folder: std::path::PathBuf },
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Keygen(arguments) => keygen::run(&arguments),
        Command::Sign(arguments) => sign::run(&arguments),
        Command::Request(arguments) => request::run(&arguments),
        Command::Proxy(arguments) => block_on(proxy::run(&arguments)),
        Command::Protect(arguments) => stores::protect(&arguments),
        Command::Doctor(arguments) => block_on(doctor::run(&arguments)),
        Command::Enrolment(arguments) => registry::enrolment(&arguments),
        Command::Registry(arguments) => block_on(registry::run(&arguments)),
        Command::Delegate(arguments) => delegate::run(&arguments),
        Command::Audit(command) => audit::run(&command),
        Command::Manual { folder } => write_manual(&folder),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("saip: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn write_manual(folder: &std::path::Path) -> anyhow::Result<()> {
    for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
        clap_complete::generate_to(shell, &mut Command::command(), "saip", folder)?;
    }
    Ok(clap_mangen::generate_to(Command::command(), folder)?)
}
