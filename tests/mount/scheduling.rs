//! Where and in which scheduling class the daemon's threads run.

use crate::support::image::{Image, Mount};
use crate::support::wait_until;
use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

fn threads(mount: &Mount) -> Vec<Pid> {
    let tasks = std::fs::read_dir(format!("/proc/{}/task", mount.pid().as_raw_nonzero())).unwrap();
    tasks.filter_map(|task| Pid::from_raw(task.ok()?.file_name().to_str()?.parse().ok()?)).collect()
}

fn is_in_idle_class(thread: &Pid) -> bool {
    // SAFETY: the call takes an integer only.
    unsafe { libc::sched_getscheduler(thread.as_raw_nonzero().get()) == libc::SCHED_IDLE }
}

#[test]
fn a_thread_that_visits_a_busy_programs_core_comes_back() {
    needs!(Root);
    // On two cores one thread listens, as a visit requires. On one there is nowhere to go.
    let (all, mut cores) = (sched_getaffinity(None).unwrap(), CpuSet::new());
    (0..CpuSet::MAX_CPU).filter(|&core| all.is_set(core)).take(2).for_each(|core| cores.set(core));
    sched_setaffinity(None, &cores).unwrap();
    let may_visit = std::thread::available_parallelism().unwrap().get() > 1;
    let image = Image::new("16M");
    let (mount, mut names) = (image.mount(), 0u64..);
    let is_visiting = |thread: &Pid| {
        is_in_idle_class(thread) && sched_getaffinity(Some(*thread)).is_ok_and(|own| own.count() == 1)
    };
    wait_until("a thread visits", || {
        let threads = threads(&mount);
        let mut lookups = names.by_ref().take(20_000);
        !may_visit
            || lookups.any(|name| !mount.join(name.to_string()).exists() && threads.iter().any(is_visiting))
    });
    let is_back = |thread: &Pid| !is_in_idle_class(thread) && sched_getaffinity(Some(*thread)) == Ok(cores);
    wait_until("every thread is as it was", || threads(&mount).iter().all(is_back));
    mount.unmount();
}
