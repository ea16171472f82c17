//! Other programs, and waiting for what they do.

use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};

/// How long anything may take. It is reached only when a test fails, so it is generous.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A program that runs in the background, and is killed when this is dropped.
pub struct Process {
    child: Child,
    log: Arc<Mutex<String>>,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        Self::start_on(command, Stdio::piped())
    }

    pub fn start_on(command: &mut Command, input: Stdio) -> Self {
        let (reader, writer) = std::io::pipe().unwrap();
        let started = command.stdin(input).stdout(writer.try_clone().unwrap()).stderr(writer).spawn();
        let child = started.unwrap_or_else(|error| panic!("cannot run {command:?} ({error}); use `cargo xtask test`"));
        let log = Arc::<Mutex<String>>::default();
        let written = log.clone();
        std::thread::spawn(move || {
            BufReader::new(reader).lines().map_while(Result::ok).for_each(|line| *written.lock() += &(line + "\n"));
        });
        Self { child, log }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// All that it has printed so far.
    pub fn log(&self) -> String {
        self.log.lock().clone()
    }

    /// Waits for a line that holds `text`, and gives what follows that on the line.
    #[track_caller]
    pub fn logged(&self, text: &str) -> String {
        wait_for(text, || Some(self.log.lock().split_once(text)?.1.lines().next()?.to_owned()))
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the program to exit", || self.exit_status())
    }

    /// A field of `/proc/PID/status`.
    pub fn status_field(&self, name: &str) -> String {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap().trim().into()
    }

    /// Of all its threads, those that have ended too. It counts in hundredths of a second.
    pub fn processor_time(&self) -> Duration {
        let line = std::fs::read_to_string(format!("/proc/{}/stat", self.id())).unwrap();
        let user_and_system = line.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(2);
        let ticks = user_and_system.map(|ticks| ticks.parse::<u64>().unwrap()).sum();
        Duration::from_secs(ticks) / rustix::param::clock_ticks_per_second() as u32
    }

    /// Of the threads that are running, to the nanosecond.
    pub fn exact_processor_time(&self) -> Duration {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.id())).unwrap().flatten();
        let lines = threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("schedstat")).ok());
        Duration::from_nanos(lines.map(|line| line.split(' ').next().unwrap().parse::<u64>().unwrap()).sum())
    }

    pub fn open_files(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap().count()
    }

    /// `VmRSS`, `VmHWM` or the like, in bytes.
    pub fn memory(&self, field: &str) -> usize {
        self.status_field(field).trim_end_matches(" kB").parse::<usize>().unwrap() << 10
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "--- the end of a program's log:\n{}",
                &log[log.floor_char_boundary(log.len().saturating_sub(4000))..]
            );
        }
    }
}

/// One of this workspace's programs.
pub fn built(name: &str) -> PathBuf {
    let path = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join(name);
    assert!(path.exists(), "{} is not built; use `cargo test --workspace`", path.display());
    path
}

/// A file of the repository.
pub fn in_repository(path: &str) -> PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().join(path)
}

/// A system program, with `arguments` split at spaces.
pub fn system(program: &str, arguments: &str) -> Command {
    let mut command = Command::new(program);
    command.args(arguments.split_whitespace());
    command.env("PATH", std::env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin");
    command
}

/// What a command prints if it succeeds, and its complaint if it fails.
pub fn run(command: &mut Command) -> Result<String, String> {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    wait_for(what, || is_so().then_some(()));
}

/// For a program that cannot be given port 0, or that will bind the port on a second address. It lies below the range from
/// which the kernel gives ports to clients, and no other test gets it or the next one.
pub fn free_address() -> SocketAddr {
    // Another run on this host starts elsewhere.
    static PAIRS: LazyLock<AtomicU32> = LazyLock::new(|| (getrandom::u32().unwrap() >> 1).into());
    let next = || 10_000 + 2 * (PAIRS.fetch_add(1, Relaxed) % 10_000) as u16;
    let is_free = |port| {
        TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok() && UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
    };
    (Ipv4Addr::LOCALHOST, std::iter::repeat_with(next).find(|port| is_free(*port) && is_free(port + 1)).unwrap()).into()
}
