//! A few seeds of the simulator. `examples/simulate.rs` runs many.

use attest_testnet::sim::{Flaw, QuorumCheck, Report, Simulation, Violation};

#[test]
fn liars_gain_nothing_and_honest_nodes_converge() {
    let run = |seed| {
        Simulation::new(seed, 10 + 5 * (seed as usize % 3))
            .run()
            .unwrap_or_else(|it| panic!("seed {seed}: {it}"))
    };
    let reports: Vec<Report> = (0..12).map(run).collect();
    // A run in which nothing went wrong would prove nothing.
    let faults: [fn(&Report) -> u64; 9] = [
        |it| it.lost,
        |it| it.crashes,
        |it| it.partitions,
        |it| it.refused,
        |it| it.forks,
        |it| it.signatures,
        |it| it.set_aside,
        |it| it.restores,
        |it| it.slow_links,
    ];
    for fault in faults {
        assert!(reports.iter().any(|report| fault(report) > 0), "{reports:?}");
    }
}

#[test]
fn a_seed_decides_the_whole_run() {
    let run = |seed| Simulation::new(seed, 10).run().unwrap();
    let first = run(1);
    assert_eq!(run(1), first);
    assert_ne!(run(2), first);
}

fn is_caught(quorum_check: QuorumCheck) -> bool {
    let run = |seed| Simulation { quorum_check, ..Simulation::new(seed, 10) }.run();
    (0..8).any(|seed| matches!(run(seed), Err(Violation::LieAccepted { .. })))
}

#[test]
fn a_quorum_check_that_is_one_short_is_caught() {
    assert!(is_caught(|verdict| verdict
        .tallies()
        .first()
        .filter(|_| verdict.missing() <= 1)
        .map(|it| it.contents())));
}

#[test]
fn a_quorum_check_that_counts_votes_and_not_operators_is_caught() {
    assert!(is_caught(|verdict| {
        let quorum = verdict.rule().quorum() as usize;
        verdict.tallies().iter().find(|tally| tally.votes().len() >= quorum).map(|tally| tally.contents())
    }));
}

#[test]
fn taking_one_votes_cas_for_that_of_the_accepted_bytes_is_caught() {
    assert!(is_caught(|verdict| verdict.accepted_bytes()?.built().last().map(|(_, vote)| vote.contents())));
}

#[test]
fn counting_a_log_that_is_known_to_lack_its_end_is_caught() {
    let run = |seed| Simulation::new(seed, 10).run_with(Flaw::SetsNothingAside);
    assert!((0..20).any(|seed| matches!(run(seed), Err(Violation::StaleVote { .. }))));
}

#[test]
fn a_restored_signer_that_trusts_its_first_follower_is_caught() {
    let run = |seed| Simulation::new(seed, 10).run_with(Flaw::TrustsTheFirstFollower);
    assert!((0..20).any(|seed| matches!(run(seed), Err(Violation::FalseConviction { .. }))));
}
