//! The project's model of a drive in real time, with a command queue, over a sparse file.

use annealfs::drive::{Drive, Policy, Profile, Queue};
use crossbeam_channel::{Receiver, Sender, unbounded};
use fuser::{Errno, ReplyData, ReplyEmpty, ReplyWrite};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

/// SATA's.
const QUEUE_DEPTH: usize = 32;

pub enum Command {
    Read {
        offset: u64,
        size: u32,
        reply: ReplyData,
    },
    Write {
        offset: u64,
        data: Vec<u8>,
        reply: ReplyWrite,
    },
    Flush(ReplyEmpty),
    /// Starts again with an empty cache. An untimed drive answers at once, for setting the scene.
    PowerOn {
        is_timed: bool,
    },
}

/// Starts a drive, which runs until the last sender has gone. Each command comes with when it was sent.
pub fn start(profile: Profile, medium: File) -> Sender<(Instant, Command)> {
    let (sender, commands) = unbounded();
    std::thread::spawn(move || {
        // The default lets every sleep run 50 µs over, which is a tenth of a short request.
        let _ = rustix::thread::set_current_timer_slack(1.try_into().ok());
        let (drive, epoch) = (Drive::new(&profile), Instant::now());
        Controller { profile, medium, drive, epoch, is_timed: false, free_ms: 0.0 }.serve(&commands);
    });
    sender
}

struct Controller {
    profile: Profile,
    medium: File,
    drive: Drive,
    epoch: Instant,
    is_timed: bool,
    /// When the last command ended in the model. This thread wakes later, which must not cost a turn.
    free_ms: f64,
}

impl Controller {
    fn serve(&mut self, commands: &Receiver<(Instant, Command)>) {
        let mut queue = Queue::new(Policy::Wstf, &self.profile);
        // A command that cannot be queued waits for those before it, and holds up those after it.
        let mut barrier = None;
        loop {
            while barrier.is_none() && queue.len() < QUEUE_DEPTH {
                let next = if queue.is_empty() { commands.recv().ok() } else { commands.try_recv().ok() };
                let Some((sent, command)) = next else { break };
                let sent_ms = (sent - self.epoch).as_secs_f64() * 1000.0;
                match command {
                    Command::Read { offset, size, .. } => {
                        queue.push(sent_ms, offset, size.into(), false, (sent_ms, command))
                    }
                    Command::Write { offset, ref data, .. } => {
                        queue.push(sent_ms, offset, data.len() as u64, true, (sent_ms, command));
                    }
                    Command::Flush(_) | Command::PowerOn { .. } => barrier = Some((sent_ms, command)),
                }
                if queue.len() == 1 {
                    self.free_ms = self.free_ms.max(sent_ms);
                }
            }
            let Some((sent_ms, command)) =
                queue.pop(self.free_ms, &mut self.drive).or_else(|| barrier.take())
            else {
                return;
            };
            self.carry_out(sent_ms.max(self.free_ms), command);
        }
    }

    fn carry_out(&mut self, start_ms: f64, command: Command) {
        match command {
            Command::Read { offset, size, reply } => {
                let mut data = vec![0; size as usize];
                let read = self.medium.read_exact_at(&mut data, offset);
                self.wait(|drive| drive.serve(start_ms, offset, size.into(), false).done_ms);
                if read.is_ok() { reply.data(&data) } else { reply.error(Errno::EIO) }
            }
            Command::Write { offset, data, reply } => {
                let written = self.medium.write_all_at(&data, offset);
                self.wait(|drive| drive.serve(start_ms, offset, data.len() as u64, true).done_ms);
                if written.is_ok() { reply.written(data.len() as u32) } else { reply.error(Errno::EIO) }
            }
            Command::Flush(reply) => {
                self.wait(|drive| drive.flush(start_ms).done_ms);
                reply.ok();
            }
            Command::PowerOn { is_timed } => {
                (self.drive, self.is_timed) = (Drive::new(&self.profile), is_timed)
            }
        }
    }

    fn wait(&mut self, done_ms: impl FnOnce(&mut Drive) -> f64) {
        if self.is_timed {
            self.free_ms = done_ms(&mut self.drive);
            std::thread::sleep(
                Duration::from_secs_f64(self.free_ms / 1000.0).saturating_sub(self.epoch.elapsed()),
            );
        }
    }
}
