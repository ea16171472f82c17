//! Reads and checks the configuration. `docs/reference/configuration.md` describes the file.

mod check;
mod crawlers;
mod error;
mod file;
mod fleet;
mod keys;
mod listeners;
mod load;
mod paths;
mod pem;
mod registries;
mod rules;
mod selectors;
mod settings;
mod state_dir;
#[cfg(test)]
mod tests;
mod tls;
mod values;
mod vendor_warning;

pub use file::{ClientAddress, KernelMode, Timeouts};
pub use listeners::{Listener, Mail, Role};
pub use load::{admin_socket_of, for_upstream, load, without_file};
pub use saip_proxy::UpstreamUrl;
pub use selectors::{crawler_warning, resolve_selector, respelled, selector_of, selector_warning};
pub use settings::{AccessLog, Config, FixedPart, Limits};
pub use state_dir::{ADMIN_SOCKET, default_state_root};
pub use values::{ListenAddress, Span};
pub use vendor_warning::vendor_warning;
