//! Reads and checks the configuration. `docs/reference/configuration.md` describes the file.

mod check;
mod error;
mod file;
mod fleet;
mod keys;
mod listeners;
mod load;
mod paths;
mod pem;
mod registries;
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
pub use settings::{Config, FixedPart, Limits};
pub use state_dir::{ADMIN_SOCKET, default_state_root};
pub use values::{ListenAddress, Span};
pub use vendor_warning::vendor_warning;
