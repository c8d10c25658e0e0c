//! A stream to the daemon through the mount itself, for a command that cannot see the daemon's socket.
//!
//! Each side keeps one end of a socket pair, and an ioctl on the mount's root carries bytes both ways.

use crate::fuse::privileges;
use fuser::Request;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::process::Pid;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

const PACKET_BYTES: usize = 8192;
const HEADER_BYTES: usize = 12;
const PAYLOAD_BYTES: usize = PACKET_BYTES - HEADER_BYTES;
/// `_IOWR(0xaf, 1, PACKET_BYTES)`.
pub(in crate::fuse) const COMMAND: u32 = 0xc000_af01 | (PACKET_BYTES as u32) << 16;
/// How long an exchange waits for the daemon to say something.
const LISTENING: Duration = Duration::from_millis(20);
/// A stream that nobody has asked about for this long is closed.
const PATIENCE: Duration = Duration::from_secs(10);
/// Each exchange takes one of the threads that serve requests.
const MOST_STREAMS: usize = 16;
const MOST_STRANGERS: usize = 4;

struct Packet<'a> {
    /// 0 asks for a new stream.
    stream: u32,
    /// The sender's thread or process, as the sender numbers it.
    sender: u32,
    /// `None` ends the stream.
    bytes: Option<&'a [u8]>,
}

impl<'a> Packet<'a> {
    fn encode(&self) -> Vec<u8> {
        let length = self.bytes.map_or(u32::MAX, |bytes| bytes.len() as u32);
        let header = [self.stream, self.sender, length].map(u32::to_ne_bytes);
        [header.as_flattened(), self.bytes.unwrap_or_default()].concat()
    }

    fn decode(packet: &'a [u8]) -> io::Result<Self> {
        let (header, payload) = packet.split_at_checked(HEADER_BYTES).ok_or(ErrorKind::InvalidInput)?;
        let [stream, sender, length] = [0, 1, 2].map(|at| u32::from_ne_bytes(header.as_chunks().0[at]));
        Ok(Self { stream, sender, bytes: payload.get(..length as usize) })
    }
}

/// What has arrived, which may be nothing, or `None` at the end.
fn receive<'a>(mut stream: &UnixStream, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    match stream.read(buffer) {
        Ok(length @ 1..) => Some(&buffer[..length]),
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Some(&[]),
        _ => None,
    }
}

struct Stream {
    socket: Arc<UnixStream>,
    uid: Option<u32>,
    last_used: Instant,
}

/// The daemon's side.
#[derive(Default)]
pub(in crate::fuse) struct Relay(Mutex<FxHashMap<u32, Stream>>);

impl Relay {
    /// Answers the ioctl. `connect` is given the daemon's end of a new stream.
    pub fn exchange(
        &self,
        request: &Request,
        argument: &[u8],
        connect: impl FnOnce(UnixStream),
    ) -> io::Result<Vec<u8>> {
        let Packet { stream, sender, bytes } = Packet::decode(argument)?;
        if stream == 0 {
            let (stream, far_end) = self.open(request)?;
            connect(far_end);
            // A caller that the kernel numbers as it does itself shares the daemon's process namespace.
            let sender = if sender == request.pid() { std::process::id() } else { 0 };
            return Ok(Packet { stream, sender, bytes: Some(&[]) }.encode());
        }
        let mut streams = self.0.lock();
        let known = streams
            .get_mut(&stream)
            .filter(|it| it.uid == request.uid() && Arc::strong_count(&it.socket) == 1);
        let known = known.ok_or(io::Error::from_raw_os_error(libc::ENOTCONN))?;
        known.last_used = Instant::now();
        let (socket, mut buffer) = (known.socket.clone(), [0; PAYLOAD_BYTES]);
        drop(streams);
        let sent = bytes.filter(|bytes| (&*socket).write_all(bytes).is_ok());
        let bytes = sent.and_then(|sent| {
            if sent.len() == PAYLOAD_BYTES { Some(&[][..]) } else { receive(&socket, &mut buffer) }
        });
        if bytes.is_none() {
            self.0.lock().remove(&stream);
        }
        Ok(Packet { stream, sender: 0, bytes }.encode())
    }

    fn open(&self, request: &Request) -> io::Result<(u32, UnixStream)> {
        let mut streams = self.0.lock();
        streams.retain(|_, stream| stream.last_used.elapsed() < PATIENCE);
        if streams.len() >= if privileges::owns_mount(request) { MOST_STREAMS } else { MOST_STRANGERS } {
            return Err(io::Error::from_raw_os_error(libc::EBUSY));
        }
        let (socket, far_end) = UnixStream::pair()?;
        socket.set_read_timeout(Some(LISTENING)).and(socket.set_write_timeout(Some(PATIENCE)))?;
        // Work for a command that has died stops once its replies have filled this.
        rustix::net::sockopt::set_socket_send_buffer_size(&far_end, PACKET_BYTES)?;
        let number = rand::random_range(1..=u32::MAX);
        streams
            .insert(number, Stream { socket: socket.into(), uid: request.uid(), last_used: Instant::now() });
        Ok((number, far_end))
    }
}

/// The command's side: a thread that exchanges packets until either side ends the stream.
pub(super) struct Pump {
    socket: Arc<UnixStream>,
    thread: Option<JoinHandle<io::Result<()>>>,
}

impl Drop for Pump {
    /// Leaves the mount no longer busy.
    fn drop(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Both);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn exchange(root: &File, packet: &Packet) -> io::Result<Vec<u8>> {
    let mut bytes = packet.encode();
    bytes.resize(PACKET_BYTES, 0);
    // SAFETY: the descriptor is open, and the call reads and writes as many bytes as the buffer holds.
    let failed = unsafe { libc::ioctl(root.as_raw_fd(), COMMAND as libc::Ioctl, bytes.as_mut_ptr()) } != 0;
    if failed { Err(io::Error::last_os_error()) } else { Ok(bytes) }
}

fn pump(root: &File, stream: u32, mut socket: &UnixStream) -> io::Result<()> {
    let mut buffer = [0; PAYLOAD_BYTES];
    loop {
        socket.set_nonblocking(true)?;
        let answer = exchange(root, &Packet { stream, sender: 0, bytes: receive(socket, &mut buffer) })?;
        let Some(bytes) = Packet::decode(&answer)?.bytes else { return Ok(()) };
        socket.set_nonblocking(false)?;
        // If the command has hung up, the next packet says so.
        let _ = socket.write_all(bytes);
    }
}

/// Opens a stream to the daemon of the mount at `directory`, and returns it with that daemon's process.
pub(super) fn open(directory: &Path) -> io::Result<(UnixStream, Option<Pid>, Pump)> {
    let (root, sender) = (File::open(directory)?, rustix::thread::gettid().as_raw_nonzero().get() as u32);
    let answer = exchange(&root, &Packet { stream: 0, sender, bytes: Some(&[]) })?;
    let (Packet { stream, sender, .. }, (near_end, socket)) = (Packet::decode(&answer)?, UnixStream::pair()?);
    let socket = Arc::new(socket);
    let pumped = socket.clone();
    let thread = std::thread::Builder::new()
        .spawn(move || pump(&root, stream, &pumped).and(pumped.shutdown(Shutdown::Both)))?;
    Ok((near_end, Pid::from_raw(sender as i32), Pump { socket, thread: Some(thread) }))
}
