//! The credentials of a thread that waits for the daemon. One that cannot be seen has none.

use super::procfs;
use rustix::thread::CapabilitySet;

pub struct Caller {
    thread: u32,
    status: String,
}

impl Caller {
    pub fn of(thread: u32) -> Self {
        // A thread of the kernel's has no memory, and acts for others under credentials that are not shown.
        let status = Some(procfs::text(&format!("{thread}/status"))).filter(|it| it.contains("\nVmSize:"));
        Self { thread, status: status.unwrap_or_default() }
    }

    fn words(&self, field: &str) -> impl Iterator<Item = &str> {
        self.status.lines().find_map(|line| line.strip_prefix(field)).unwrap_or_default().split_whitespace()
    }

    fn last_number(&self, field: &str) -> Option<u32> {
        self.words(field).last()?.parse().ok()
    }

    pub fn process(&self) -> Option<u32> {
        self.last_number("Tgid:")
    }

    pub fn parent(&self) -> Option<u32> {
        self.last_number("PPid:")
    }

    /// The user as whom it uses files.
    pub fn user(&self) -> Option<u32> {
        self.last_number("Uid:")
    }

    pub fn is_in_group(&self, gid: u32) -> bool {
        self.last_number("Gid:") == Some(gid) || self.words("Groups:").any(|group| group.parse() == Ok(gid))
    }

    /// Whether it has the capability in its own user namespace, which anybody can make.
    pub fn has_at_home(&self, capability: CapabilitySet) -> bool {
        let set = self.words("CapEff:").next().and_then(|set| u64::from_str_radix(set, 16).ok());
        set.is_some_and(|set| set & capability.bits() != 0)
    }

    fn shares_users(&self) -> bool {
        let link = |of: &str| procfs::link(&format!("{of}/ns/user"));
        match link(&self.thread.to_string()) {
            Some(theirs) => Some(theirs) == link("self"),
            // The link is closed to other users.
            None => procfs::text(&format!("{}/uid_map", self.thread)) == procfs::text("self/uid_map"),
        }
    }

    /// Whether it has the capability in this process's user namespace.
    pub fn has(&self, capability: CapabilitySet) -> bool {
        self.has_at_home(capability) && self.shares_users()
    }

    /// Whether its user namespace has a number for one of ours. `map` is `uid_map` or `gid_map`.
    pub fn maps(&self, map: &str, id: u32) -> bool {
        let covers = |line: &str| {
            let numbers: Vec<u64> = line.split_whitespace().filter_map(|it| it.parse().ok()).collect();
            matches!(numbers[..], [_, first, count] if (first..first + count).contains(&id.into()))
        };
        self.shares_users() || procfs::text(&format!("{}/{map}", self.thread)).lines().any(covers)
    }

    /// Whether the capability counts for a file with these owners.
    pub fn has_over(&self, capability: CapabilitySet, uid: u32, gid: u32) -> bool {
        self.has_at_home(capability) && self.maps("uid_map", uid) && self.maps("gid_map", gid)
    }

    /// Whether it is the user who runs this process, or the machine's administrator. A container's root
    /// has root's number, and is neither.
    pub fn is_in_charge(&self) -> bool {
        match self.user() {
            Some(0) => self.has(CapabilitySet::SYS_ADMIN),
            user => user == Some(rustix::process::getuid().as_raw()),
        }
    }
}
