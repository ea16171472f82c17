//! Tells systemd how the daemon is.

use sd_notify::NotifyState;

pub fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot tell the service manager how the daemon is: {error}");
    }
}
