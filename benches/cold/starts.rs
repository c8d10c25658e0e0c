//! What learning is worth to programs that start again and again.

use crate::median_of_three;
use crate::system::System;
use std::io::{self, Write};

const TRAINING_RUNS: u32 = 3;

/// Three programs, two of which share a runtime, with each tier on and off.
pub fn each_tier(out: &mut dyn Write) -> io::Result<()> {
    let mut system = System::new(&[]);
    let runtime = system.modules(0..20);
    let programs = [
        [runtime.clone(), system.modules(20..40)].concat(),
        [runtime, system.modules(40..60)].concat(),
        system.modules(60..100),
    ];
    programs.iter().for_each(|program| system.train(TRAINING_RUNS, &[program]));
    let total_s = |system: &mut System| programs.iter().map(|program| system.cold_s(program)).sum::<f64>();
    let unmoved_s = total_s(&mut system);
    writeln!(out, "Three programs started cold, two of them sharing a runtime")?;
    let mut row =
        |name: &str, seconds: f64| writeln!(out, "  {name:26}{seconds:6.2} s{:7.2} x", seconds / unmoved_s);
    row("nothing moved", unmoved_s)?;
    let tiers: [(&str, &[&str]); 3] =
        [("cylinders", &["--only=cylinders"]), ("hot area", &["--only=hot"]), ("both", &[])];
    for (name, arguments) in tiers {
        let mut copy = system.copy();
        copy.optimize(arguments);
        row(name, total_s(&mut copy))?;
    }
    let undelayed_s =
        programs.iter().map(|program| median_of_three(|| system.start("adapt=off", &[program])));
    row("no emulated drive", undelayed_s.sum())
}

pub fn trained_together(out: &mut dyn Write) -> io::Result<()> {
    let mut together = System::new(&[]);
    let programs = [together.modules(0..40), together.modules(40..80)];
    let total_s = |system: &mut System| programs.iter().map(|program| system.cold_s(program)).sum::<f64>();
    let unmoved_s = total_s(&mut together);
    let mut apart = together.copy();
    programs.iter().for_each(|program| apart.train(TRAINING_RUNS, &[program]));
    together.train(TRAINING_RUNS, &[&programs[0], &programs[1]]);
    writeln!(out, "Two programs, each started alone\n  {:26}{unmoved_s:6.2} s", "nothing moved")?;
    for (name, system) in [("trained one at a time", &mut apart), ("trained at the same time", &mut together)]
    {
        system.optimize(&[]);
        let seconds = total_s(system);
        writeln!(out, "  {name:26}{seconds:6.2} s{:7.2} x", seconds / unmoved_s)?;
    }
    Ok(())
}

/// The hot area holds only one of the two programs, so the old one has to give way.
pub fn changing_habit(out: &mut dyn Write) -> io::Result<()> {
    const ROUNDS: u32 = 7;
    let mut system = System::new(&["--hot-size", "7M"]);
    let (old, new) = (system.modules(0..40), system.modules(40..80));
    system.train(10, &[&old]);
    system.optimize(&[]);
    let unlearned_s = system.cold_s(&new);
    writeln!(out, "A new program replaces one that ran ten times; one run, then one round")?;
    writeln!(out, "  before any run   {unlearned_s:6.2} s")?;
    for round in 1..=ROUNDS {
        system.train(1, &[&new]);
        let (blocks, exchanges) = system.optimize(&[]);
        let seconds = system.cold_s(&new);
        let ratio = seconds / unlearned_s;
        writeln!(
            out,
            "  after round {round}    {seconds:6.2} s{ratio:7.2} x{blocks:7} blocks in{exchanges:5} exchanges"
        )?;
    }
    Ok(())
}
