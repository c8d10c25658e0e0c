//! Asking systemd for a unit of the daemon's own, so that it outlives the login or the service that mounted.
//!
//! The request goes to systemd's own socket, as systemctl's do: the system bus is not there early in a
//! boot, in rescue mode or on every server, and busctl cannot do without it.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::{Duration, Instant};

const SOCKET: &str = "/run/systemd/private";
const PATIENCE: Duration = Duration::from_secs(25);
const LONGEST_MESSAGE_BYTES: u64 = 1 << 20;

/// A D-Bus message under construction, little-endian.
#[derive(Default)]
struct Message(Vec<u8>);

impl Message {
    fn align(&mut self, to: usize) -> &mut Self {
        self.0.resize(self.0.len().next_multiple_of(to), 0);
        self
    }

    fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend(bytes);
        self
    }

    fn number(&mut self, number: u32) -> &mut Self {
        self.align(4).bytes(&number.to_le_bytes())
    }

    fn string(&mut self, text: &str) -> &mut Self {
        self.number(text.len() as u32).bytes(text.as_bytes()).bytes(&[0])
    }

    fn signature(&mut self, text: &str) -> &mut Self {
        self.bytes(&[text.len() as u8]).bytes(text.as_bytes()).bytes(&[0])
    }

    /// An array of structures, each of which begins at a multiple of 8.
    fn structures(&mut self, fill: impl FnOnce(&mut Self)) -> &mut Self {
        let length_at = self.number(0).0.len() - 4;
        let start = self.align(8).0.len();
        fill(self);
        let length = (self.0.len() - start) as u32;
        self.0[length_at..length_at + 4].copy_from_slice(&length.to_le_bytes());
        self
    }

    /// A property's name and type. Its value comes next.
    fn property(&mut self, name: &str, signature: &str) -> &mut Self {
        self.align(8).string(name).signature(signature)
    }
}

/// The call that starts `unit` around the process that sends it.
fn request(unit: &str, description: &str) -> Vec<u8> {
    let (mut body, mut message) = (Message::default(), Message::default());
    body.string(unit).string("fail").structures(|properties| {
        // One number, and 0 means the sender.
        properties.property("PIDs", "au").number(4).number(0);
        properties.property("Description", "s").string(description);
        properties.property("CollectMode", "s").string("inactive-or-failed");
        // Otherwise a shutdown would stop it beside the services that still use the mount. It ends when
        // that is unmounted, after them.
        properties.property("DefaultDependencies", "b").number(0);
    });
    body.structures(|_| ());
    // A call of a method, in version 1 of the protocol, with the serial number 1.
    message.bytes(b"l\x01\0\x01").number(body.0.len() as u32).number(1).structures(|fields| {
        fields.align(8).bytes(&[1]).signature("o").string("/org/freedesktop/systemd1");
        fields.align(8).bytes(&[2]).signature("s").string("org.freedesktop.systemd1.Manager");
        fields.align(8).bytes(&[3]).signature("s").string("StartTransientUnit");
        fields.align(8).bytes(&[8]).signature("g").signature("ssa(sv)a(sa(sv))");
    });
    message.align(8).bytes(&body.0);
    message.0
}

/// Passes over signals until the answer comes.
fn answer(replies: &mut impl Read) -> io::Result<()> {
    const RETURN: u8 = 2;
    const ERROR: u8 = 3;
    loop {
        let (mut head, mut rest) = ([0; 16], Vec::new());
        replies.read_exact(&mut head)?;
        let number = |at: usize| u64::from(u32::from_ne_bytes([0, 1, 2, 3].map(|byte| head[at + byte])));
        let (fields, body) = (number(12).next_multiple_of(8), number(4));
        replies.take((fields + body).min(LONGEST_MESSAGE_BYTES)).read_to_end(&mut rest)?;
        let text = || String::from_utf8_lossy(rest.get(fields as usize + 4..).unwrap_or_default());
        match head[1] {
            RETURN => return Ok(()),
            ERROR => return Err(io::Error::other(text().trim_end_matches('\0').to_owned())),
            _ => {}
        }
    }
}

fn own_cgroups() -> String {
    std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default()
}

/// Whether this command is a service that forks, which systemd would take for ended once its daemon had left.
fn is_forking_service() -> bool {
    let is_started_by_systemd = std::env::var("SYSTEMD_EXEC_PID") == Ok(std::process::id().to_string());
    let is_forking = |service: &str| {
        let shown = Command::new("systemctl").args(["show", "--value", "-pType", "--", service]).output();
        shown.is_ok_and(|shown| shown.stdout == b"forking\n")
    };
    is_started_by_systemd
        && own_cgroups()
            .lines()
            .filter_map(|line| line.rsplit('/').next())
            .filter(|it| it.ends_with(".service"))
            .any(is_forking)
}

/// Whether a daemon that this command starts should [`enter`] a unit.
pub(super) fn is_wanted() -> bool {
    // A container that can see its host's socket keeps its processes.
    let is_under_systemd = std::fs::read("/proc/1/comm").is_ok_and(|name| name == b"systemd\n")
        && std::fs::exists(SOCKET).unwrap_or(false);
    rustix::process::geteuid().is_root() && is_under_systemd && !is_forking_service()
}

/// Returns once the calling process is in its unit.
pub(super) fn enter() -> io::Result<()> {
    let mut stream = UnixStream::connect(SOCKET)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let (mut replies, mut greeting) = (BufReader::new(stream.try_clone()?), String::new());
    // As user 0. systemd overlooks a message that it reads together with BEGIN, so that goes ahead.
    stream.write_all(b"\0AUTH EXTERNAL 30\r\nBEGIN\r\n")?;
    replies.read_line(&mut greeting)?;
    if !greeting.starts_with("OK ") {
        return Err(io::Error::other("systemd does not take this process for root's"));
    }
    let unit = format!("annealfs-{}-{:04x}.scope", std::process::id(), rand::random::<u16>());
    stream.write_all(&request(&unit, "Daemon of an annealfs mount"))?;
    answer(&mut replies)?;
    let asked = Instant::now();
    while !own_cgroups().contains(&unit) {
        if asked.elapsed() > PATIENCE {
            return Err(io::Error::other(format!("{unit} did not start")));
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}
