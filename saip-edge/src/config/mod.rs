//! Reads and checks the configuration. `docs/reference/configuration.md` describes the file.

mod acme;
mod attesters;
mod check;
mod crawlers;
mod error;
mod file;
mod fixed;
mod fleet;
mod home;
mod keys;
mod lenient;
mod listeners;
mod load;
mod months;
mod network_warnings;
mod outputs;
mod own_hosts;
mod paths;
mod pem;
mod registries;
mod rules;
mod selectors;
mod settings;
mod stamps;
mod state_dir;
mod subject_warning;
mod syntax;
#[cfg(test)]
mod tests;
mod tls;
mod values;
mod wording;

pub use acme::AcmeConfig;
pub use file::{ClientAddress, KernelMode, Timeouts};
pub use fixed::{FixedSettings, PendingChanges, Remedy};
pub use listeners::{Listener, Mail, Role, Upstream};
pub use load::{admin_socket_of, for_upstream, load, state_dir_of, without_file};
pub use saip_proxy::UpstreamUrl;
pub use selectors::{crawler_warning, resolve_selector, respelled, selector_of, selector_warning};
pub use settings::{AccessLog, Config, Limits};
pub use stamps::{FileStamp, stamps};
pub use state_dir::{ADMIN_SOCKET, default_state_root};
pub use subject_warning::subject_warning;
pub use values::{ListenAddress, LocalAddress, Span};
