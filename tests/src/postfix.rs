//! A private Postfix, which delivers all mail for `site.example` to one folder. Starting it needs root.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;

use crate::namespace::require_root;
use crate::process::{free_address, run, system, wait_for, wait_until};

pub struct Postfix {
    /// It takes XCLIENT from 127.0.0.1.
    pub xclient: SocketAddr,
    /// It demands a PROXY header.
    pub proxied: SocketAddr,
    pub plain: SocketAddr,
    folder: TempDir,
}

impl Default for Postfix {
    fn default() -> Self {
        Self::with("")
    }
}

impl Postfix {
    /// `settings` are more lines for `main.cf`.
    pub fn with(settings: &str) -> Self {
        require_root();
        let [xclient, proxied, plain] = [(); 3].map(|()| free_address());
        let postfix = Self { xclient, proxied, plain, folder: tempfile::tempdir().unwrap() };
        let (folder, root) = (postfix.folder.path(), postfix.folder.path().display());
        fs::set_permissions(folder, fs::Permissions::from_mode(0o755)).unwrap();
        ["etc", "queue", "mail"].iter().for_each(|name| fs::create_dir(folder.join(name)).unwrap());
        std::os::unix::fs::chown(folder.join("mail"), Some(65534), Some(65534)).unwrap();
        let main = [
            "compatibility_level = 3.6\nmyhostname = mx.site.example\nmydestination =\nalias_maps =\ninet_protocols = ipv4",
            "mynetworks = 127.0.0.1\nsmtpd_peername_lookup = no\ndefault_transport = discard\nin_flow_delay = 0\nsmtpd_error_sleep_time = 0",
            "virtual_mailbox_domains = site.example\nvirtual_mailbox_maps = static:box/",
            "virtual_uid_maps = static:65534\nvirtual_gid_maps = static:65534",
            &format!(
                "queue_directory = {root}/queue\ndata_directory = {root}/data\nvirtual_mailbox_base = {root}/mail"
            ),
            &format!("maillog_file = {root}/log\nmaillog_file_prefixes = {root}\n{settings}\n"),
        ];
        fs::write(folder.join("etc/main.cf"), main.join("\n")).unwrap();
        let master = [
            &format!("{xclient} inet n - n - - smtpd -o smtpd_authorized_xclient_hosts=127.0.0.1"),
            &format!("{proxied} inet n - n - - smtpd -o smtpd_upstream_proxy_protocol=haproxy"),
            &format!("{plain} inet n - n - - smtpd"),
            "cleanup unix n - n - 0 cleanup\nqmgr unix n - n 300 1 qmgr\nrewrite unix - - n - - trivial-rewrite",
            "bounce unix - - n - 0 bounce\ndefer unix - - n - 0 bounce\ntrace unix - - n - 0 bounce\ndiscard unix - - n - - discard",
            "proxymap unix - - n - - proxymap\nanvil unix - - n - 1 anvil\nvirtual unix - n n - - virtual",
            "postlog unix-dgram n - n - 1 postlogd\n",
        ];
        fs::write(folder.join("etc/master.cf"), master.join("\n")).unwrap();
        postfix.control("start").unwrap_or_else(|error| panic!("{error}{}", postfix.log()));
        wait_until("Postfix to listen", || TcpStream::connect(plain).is_ok());
        postfix
    }

    /// Waits for the message with this subject.
    #[track_caller]
    pub fn delivered(&self, subject: &str) -> String {
        wait_for("the message", || {
            self.messages().into_iter().find(|message| message.contains(&format!("Subject: {subject}\n")))
        })
    }

    pub fn messages(&self) -> Vec<String> {
        let files = fs::read_dir(self.folder.path().join("mail/box/new")).into_iter().flatten().flatten();
        files.map(|file| fs::read_to_string(file.path()).unwrap()).collect()
    }

    fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap_or_default()
    }

    fn control(&self, command: &str) -> Result<String, String> {
        run(system("postfix", "-c").arg(self.folder.path().join("etc")).arg(command))
    }
}

impl Drop for Postfix {
    fn drop(&mut self) {
        let _ = self.control("abort");
        if std::thread::panicking() {
            eprintln!("--- Postfix's log:\n{}", self.log());
        }
    }
}
