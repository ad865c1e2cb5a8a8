use std::time::Duration;

use super::Fate;
use super::simulation::{Link, Reply, Simulation, Try};
use crate::gateway::spool::answer::Verdict::*;

const HOUR: u64 = 3600;

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// Small requests of one agent, on a wide link to a cloud 100 ms away.
fn backlog(count: usize) -> Simulation {
    let mut simulation = Simulation::new(Link::of(1_000_000, 100));
    simulation.queue(1, count, 1000);
    simulation
}

fn longest_wait(tries: &[Try]) -> Duration {
    tries.iter().map(|journey| journey.answered - journey.sent).max().unwrap()
}

#[track_caller]
fn assert_all_delivered(simulation: &Simulation) {
    assert_eq!([Fate::Queued, Fate::Dead].map(|fate| simulation.with_fate(fate).len()), [0, 0]);
}

#[test]
fn a_slow_link_is_kept_full_with_a_short_queue() {
    for (kbit, round_trip, size) in [
        (64, 600, 14_000),
        (256, 100, 14_000),
        (1000, 100, 144_000),
        (1000, 600, 14_000),
        (20_000, 50, 14_000),
    ] {
        let link = Link::of(kbit, round_trip);
        let mut simulation = Simulation::new(link);
        simulation.queue(1, 1000, size);
        simulation.run(HOUR, |_| Delivered);
        let upload = Duration::from_secs_f64(f64::from(size) / link.bytes_per_second);
        let goodput = (1000 * upload).div_duration_f64(simulation.now);
        assert!(goodput > 0.93, "{goodput} at {kbit} kbit/s");
        let wait = longest_wait(&simulation.tries);
        assert!(
            wait < 3 * (upload + link.round_trip).max(Duration::from_millis(100)),
            "{wait:?} at {kbit} kbit/s"
        );
    }
}

#[test]
fn a_wide_link_reaches_the_ceiling_even_with_jitter() {
    for (jitter, least_rate) in [(0, 1400.0), (400, 400.0)] {
        let mut simulation = backlog(20_000);
        simulation.link.jitter = Duration::from_millis(jitter);
        simulation.run(HOUR, |_| Delivered);
        assert!(20_000.0 / simulation.now.as_secs_f64() > least_rate, "{:?}", simulation.now);
    }
}

#[test]
fn a_link_that_narrows_gets_fewer_requests_at_once() {
    let mut simulation = Simulation::new(Link::of(10_000, 100));
    simulation.queue(1, 3000, 14_000);
    simulation.run(20, |_| Delivered);
    simulation.link = Link::of(256, 100);
    simulation.run(60, |_| Delivered);
    simulation.tries.clear();
    simulation.run(300, |_| Delivered);
    let wait = longest_wait(&simulation.tries);
    assert!(wait < seconds(2), "{wait:?}");
}

#[test]
fn a_cloud_that_has_merely_become_slower_gets_its_rate_back() {
    let mut simulation = backlog(100_000);
    simulation.run(5, |_| Delivered);
    simulation.run(120, |_| Reply { delay: seconds(1), ..Delivered.into() });
    assert!(simulation.tries.last().unwrap().others > 100);
}

#[test]
fn a_link_that_drops_some_requests_still_drains_quickly() {
    let mut rng = fastrand::Rng::with_seed(3);
    let mut simulation = backlog(5000);
    simulation.run(120, |_| if rng.u8(..50) == 0 { Outage } else { Delivered });
    assert_all_delivered(&simulation);
}

#[test]
fn a_cloud_that_defers_what_exceeds_its_capacity_is_seldom_overrun() {
    for refusal in [Outage, Throttled] {
        let mut simulation = backlog(3000);
        let mut workers = [Duration::ZERO; 10];
        simulation.run(300, |journey| {
            let Some(busy_until) = workers.iter_mut().find(|until| **until <= journey.sent) else {
                return refusal;
            };
            *busy_until = journey.answered;
            Delivered
        });
        assert_all_delivered(&simulation);
        assert!(simulation.tries.len() < 3450, "{} tries for {refusal:?}", simulation.tries.len());
    }
}

#[test]
fn a_rate_limit_is_mostly_used_and_seldom_exceeded() {
    let mut simulation = backlog(2000);
    let mut full_at = Duration::ZERO;
    // Ten a second, with a burst of ten.
    simulation.run(400, |journey| {
        let next = full_at.max(journey.sent) + Duration::from_millis(100);
        if next > journey.sent + seconds(1) {
            return Throttled;
        }
        full_at = next;
        Delivered
    });
    assert_all_delivered(&simulation);
    assert!(simulation.tries.len() < 2400, "{} tries", simulation.tries.len());
}

#[test]
fn probes_go_one_at_a_time_and_slow_to_one_a_minute() {
    for trouble in [Outage, Deferred, ServerError, Throttled, Ambiguous, Page] {
        let mut simulation = backlog(2000);
        simulation.run(HOUR, |_| trouble);
        simulation.tries.clear();
        simulation.run(HOUR, |_| trouble);
        assert!((55..=65).contains(&simulation.tries.len()), "{} of {trouble:?}", simulation.tries.len());
        assert!(simulation.tries.iter().all(|probe| probe.others == 0));
        simulation.run(80, |_| Delivered);
        assert_all_delivered(&simulation);
    }
}

#[test]
fn one_request_that_is_always_turned_away_slows_no_others() {
    for retry_after in [None, Some(seconds(1))] {
        let mut simulation = backlog(5000);
        simulation.run(60, |journey| match journey.position {
            20 => Reply { retry_after, ..Throttled.into() },
            _ => Delivered.into(),
        });
        assert_eq!(simulation.with_fate(Fate::Queued), [20], "{retry_after:?}");
    }
}

#[test]
fn retry_after_is_obeyed_even_when_live_requests_succeed() {
    let mut simulation = backlog(100);
    simulation.run(1, |_| Reply { retry_after: Some(seconds(600)), ..Throttled.into() });
    simulation.live_success(1);
    simulation.run(599, |_| Delivered);
    assert_eq!(simulation.tries.len(), 1);
    simulation.run(30, |_| Delivered);
    assert_all_delivered(&simulation);
}

#[test]
fn a_lone_ambiguous_answer_is_a_dead_letter_that_is_seldom_tried_again() {
    let mut simulation = backlog(50);
    simulation.run(HOUR, |journey| if journey.position == 20 { Ambiguous } else { Delivered });
    assert_eq!(simulation.with_fate(Fate::Dead), [20]);
    assert!(simulation.tries_of(20) < 30, "{}", simulation.tries_of(20));
}

#[test]
fn what_died_in_a_run_is_delivered_unaided_also_across_a_restart() {
    for restarts in [false, true] {
        let mut simulation = backlog(2000);
        simulation.run(1, |_| Delivered);
        simulation.run(30, |_| Ambiguous);
        assert!(simulation.with_fate(Fate::Dead).len() < 200);
        if restarts {
            simulation.restart();
        }
        simulation.run(60, |_| Delivered);
        assert_all_delivered(&simulation);
    }
}

#[test]
fn a_backlog_outlasts_an_outage_that_comes_back_just_after_one_success() {
    for trouble in [Ambiguous, Page] {
        for (meets_new_requests, restarts) in [(false, false), (false, true), (true, false), (true, true)] {
            let mut simulation = backlog(500);
            simulation.run(10, |_| trouble);
            let on_their_last_try = simulation.with_fate(Fate::Dead);
            simulation.live_success(1);
            simulation.queue(1, if meets_new_requests { 5 } else { 0 }, 1000);
            simulation.run(120, |_| trouble);
            if restarts {
                simulation.restart();
            }
            simulation.live_success(1);
            simulation.run(120, |_| Delivered);
            let dead = simulation.with_fate(Fate::Dead);
            assert!(
                dead.iter().all(|position| on_their_last_try.contains(position)),
                "{trouble:?}: {dead:?}"
            );
            assert!(on_their_last_try.len() < 15 && simulation.with_fate(Fate::Queued).is_empty());
        }
    }
}

#[test]
fn a_queue_where_everything_fails_is_paused_however_often_one_request_gets_through() {
    let mut simulation = backlog(200);
    for _ in 0..6 {
        simulation.run(60, |_| Ambiguous);
        assert!(simulation.is_paused(1) && simulation.with_fate(Fate::Dead).len() < 10);
        simulation.live_success(1);
    }
}

#[test]
fn many_agents_with_one_request_each_outlast_a_run_too() {
    let mut simulation = backlog(0);
    for agent in 0..100 {
        simulation.queue(agent, 1, 1000);
    }
    simulation.run(30, |_| Ambiguous);
    simulation.run(120, |_| Delivered);
    assert_all_delivered(&simulation);
}

#[test]
fn no_number_of_bad_requests_holds_up_good_ones_for_long() {
    for (bad, most_tries) in [(Ambiguous, 1500), (Refused, 520), (Rejects, 520), (Page, 1500)] {
        let mut simulation = backlog(520);
        let cloud = |journey: &Try| if journey.position < 500 { bad } else { Delivered };
        simulation.run(90, cloud);
        assert_eq!(simulation.with_fate(Fate::Delivered).len(), 20, "behind {bad:?}");
        simulation.run(24 * HOUR, cloud);
        assert_eq!(simulation.with_fate(Fate::Dead).len(), 500, "{bad:?}");
        assert!(simulation.tries.len() <= most_tries, "{} tries for {bad:?}", simulation.tries.len());
    }
}

#[test]
fn bad_requests_stay_dead_however_often_the_box_restarts() {
    for bad in [Ambiguous, Page] {
        let mut simulation = backlog(520);
        let cloud = |journey: &Try| if journey.position < 500 { bad } else { Delivered };
        for restarts in 0..6 {
            simulation.run(90, cloud);
            assert_eq!(simulation.with_fate(Fate::Delivered).len(), 20 + restarts, "behind {bad:?}");
            simulation.restart();
            simulation.queue(1, 1, 1000);
        }
        assert_eq!(simulation.with_fate(Fate::Dead).len(), 500, "{bad:?}");
        assert!(simulation.tries.len() < 1500, "{} tries for {bad:?}", simulation.tries.len());
    }
}

#[test]
fn live_successes_do_not_have_a_bad_backlog_sent_again_and_again() {
    for bad in [Ambiguous, ServerError] {
        let mut simulation = backlog(500);
        for _ in 0..2000 {
            simulation.run(60, |_| bad);
            simulation.live_success(1);
        }
        assert_eq!(simulation.with_fate(Fate::Dead).len(), 500, "{bad:?}");
        assert!(simulation.tries.len() < 2000 * 15, "{} tries for {bad:?}", simulation.tries.len());
    }
}

#[test]
fn a_request_that_keeps_drawing_500_dies_only_if_its_neighbours_succeed() {
    let mut simulation = backlog(50);
    for _ in 0..4 {
        simulation.run(30, |journey| if journey.position == 7 { ServerError } else { Delivered });
        simulation.live_success(1);
    }
    assert_eq!((simulation.with_fate(Fate::Dead), simulation.with_fate(Fate::Queued)), (vec![7], vec![]));

    let mut simulation = backlog(50);
    simulation.run(24 * HOUR, |_| ServerError);
    assert_eq!(simulation.with_fate(Fate::Queued).len(), 50);
}

#[test]
fn one_tenants_trouble_does_not_delay_another() {
    for (trouble, delay) in [(Ambiguous, 0), (Deferred, 0), (ServerError, 0), (Throttled, 0), (Outage, 30)] {
        let mut simulation = backlog(2000);
        simulation.queue(2, 2000, 1000);
        simulation.run(10, |journey| match journey.agent {
            1 => Reply { delay: seconds(delay), ..trouble.into() },
            _ => Delivered.into(),
        });
        assert_eq!(simulation.with_fate(Fate::Delivered).len(), 2000, "beside {trouble:?}");
    }
}

#[test]
fn an_ordered_queue_keeps_its_order_through_any_outage() {
    for trouble in [Outage, Deferred, ServerError, Throttled, Ambiguous] {
        let mut simulation = backlog(0);
        simulation.ordered = vec![1];
        simulation.queue(1, 100, 1000);
        simulation.run(2, |_| Delivered);
        simulation.run(300, |_| trouble);
        simulation.run(120, |_| Delivered);
        let stored = simulation.tries.iter().filter(|journey| journey.verdict == Delivered);
        assert!(stored.map(|journey| journey.position).eq(0..100), "through {trouble:?}");
    }
}
