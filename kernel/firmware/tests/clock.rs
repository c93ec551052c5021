//! Timing the CPU on machines whose counters misbehave.

use std::cell::Cell;

use quarry_firmware::clock::{Counter, has_steady_tsc, hpet_hz, stated_hz};

/// The rate and largest value of the PM timer, an HPET and the PIT.
const COUNTERS: [(u64, u32); 3] =
    [(3_579_545, 0xff_ffff), (14_318_180, u32::MAX), (1_193_182, 0xffff)];

/// Measures a CPU of `cpu_hz`. A read takes a microsecond, and the one numbered `pause.0` takes
/// `pause.1` more. `distort` turns the true count into what is read.
fn measure(
    cpu_hz: u64,
    (hz, max): (u64, u32),
    pause: (u64, u64),
    distort: impl Fn(u64) -> u64,
) -> (Option<u64>, u64) {
    let (micros, reads) = (Cell::new(0), Cell::new(0));
    let read = || {
        let is_paused = reads.replace(reads.get() + 1) == pause.0;
        micros.set(micros.get() + 1 + if is_paused { pause.1 } else { 0 });
        distort(micros.get() * hz / 1_000_000) as u32 & max
    };
    let rate = Counter { hz, max, read: &read }.measure(&|| micros.get() * (cpu_hz / 1_000_000));
    (rate, micros.get())
}

#[track_caller]
fn assert_near(rate: Option<u64>, truth: u64, percent: u64) {
    assert!(rate.is_some_and(|it| it.abs_diff(truth) <= truth / 100 * percent), "{rate:?}");
}

#[test]
fn each_counter_times_any_cpu_in_a_millisecond_even_as_it_wraps() {
    for counter in COUNTERS {
        for cpu_hz in [100_000_000, 1_000_000_000, 5_700_000_000] {
            let near_the_end = |ticks| ticks + u64::from(counter.1) - 100;
            let (rate, micros) = measure(cpu_hz, counter, (0, 0), near_the_end);
            assert_near(rate, cpu_hz, 1);
            assert!(micros < 1100, "{micros}");
        }
    }
}

#[test]
fn a_pause_at_any_moment_does_not_spoil_the_rate() {
    for counter in COUNTERS {
        for at in (0..1100).step_by(13) {
            for micros in [300, 54_925, 60_000, 5_000_000] {
                let (rate, _) = measure(3_000_000_000, counter, (at, micros), |ticks| ticks);
                assert_near(rate, 3_000_000_000, 1);
            }
        }
    }
}

#[test]
fn a_counter_that_keeps_no_time_is_soon_given_up() {
    let faults: [fn(u64) -> u64; 6] = [
        |_| 0,
        |_| u64::MAX,
        |ticks| !ticks,
        |ticks| ticks.min(700),
        |ticks| ticks / 1000,
        |ticks| fastrand::Rng::with_seed(ticks).u64(..),
    ];
    for counter in COUNTERS {
        for (index, fault) in faults.into_iter().enumerate() {
            let (rate, micros) = measure(2_000_000_000, counter, (0, 0), fault);
            assert_eq!(rate, None, "fault {index} of {counter:?}");
            assert!(micros < 200_000, "fault {index} of {counter:?} took {micros}");
        }
    }
}

#[test]
fn an_hpet_needs_a_possible_period() {
    let rates = [10_000_000, 69_841_279, 0, u32::MAX].map(hpet_hz);
    assert_eq!(rates, [Some(100_000_000), Some(14_318_179), None, None]);
}

#[test]
fn cpuid_is_believed_only_for_leaves_that_exist() {
    let stated = |leaves: &[(u32, [u32; 4])]| {
        stated_hz(|number| leaves.iter().find(|it| it.0 == number).map_or([0; 4], |it| it.1))
    };
    let (last, nominal) = ((0, [0x16, 0, 0, 0]), (0x16, [2100, 0, 0, 0]));
    assert_eq!(stated(&[last, (0x15, [2, 176, 24_000_000, 0]), nominal]), Some(2_112_000_000));
    assert_eq!(stated(&[last, (0x15, [2, 176, 0, 0]), nominal]), Some(2_100_000_000));
    assert_eq!(stated(&[(0, [0xd, 0, 0, 0]), nominal]), None);
    assert_eq!(stated(&[last, (0x15, [1, u32::MAX, u32::MAX, 0])]), None);

    let host = [(0x4000_0000, [0x4000_0010, 0, 0, 0]), (0x4000_0010, [2_500_000, 0, 0, 0])];
    assert_eq!(stated(&host), None);
    assert_eq!(stated(&[host[0], host[1], (1, [0, 0, 1 << 31, 0])]), Some(2_500_000_000));
}

#[test]
fn the_tsc_is_trusted_only_if_it_is_invariant_or_virtual() {
    let cpu = |last_leaf, power_flags, features| {
        has_steady_tsc(|leaf| match leaf {
            1 => [0, 0, features, 0],
            0x8000_0000 => [last_leaf, 0, 0, 0],
            _ => [0, 0, 0, power_flags],
        })
    };
    assert!(cpu(0x8000_0008, 1 << 8, 0) && cpu(0x8000_0008, 0, 1 << 31));
    assert!(!cpu(0x8000_0008, !(1 << 8), 0));
    assert!(!cpu(0x8000_0004, 1 << 8, 0), "that flag is from another leaf");
}

#[test]
fn a_counter_keeps_time_across_its_wraps() {
    for max in [0xff_ffff, u32::MAX] {
        let (ticks, total) = (Cell::new(0_u64), Default::default());
        let counter = Counter { hz: 1_000_000, max, read: || ticks.get() as u32 & max };
        for _ in 0..100 {
            ticks.set(ticks.get() + u64::from(max) / 3);
            assert_eq!(counter.nanoseconds(&total), ticks.get() * 1000);
        }
    }
}
