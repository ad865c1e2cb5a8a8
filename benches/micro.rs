//! The verdict and the spool, without sockets: `cargo bench --features internals`.
#![allow(clippy::unwrap_used)]

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use tollgate::internals::bench::Core;

fn verdict(criterion: &mut Criterion) {
    let core = Core::new(10_000).unwrap();
    let cases: [(_, Vec<_>, _); 3] = [
        ("verdict/key", (0..10_000).map(|number| format!("key-{number}")).collect(), true),
        ("verdict/known_jwt", (0..1000).map(Core::token).collect(), true),
        ("verdict/wrong_key", (0..10_000).map(|number| format!("wrong-{number}")).collect(), false),
    ];
    for (name, bearers, passes) in cases {
        let mut bearers = bearers.iter().cycle();
        criterion.bench_function(name, |bencher| {
            bencher.iter(|| assert_eq!(core.judge(bearers.next().unwrap()).is_ok(), passes));
        });
    }
}

fn spool(criterion: &mut Criterion) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let mut group = criterion.benchmark_group("spool");
    for count in [1, 64] {
        let core = Core::new(0).unwrap();
        group.throughput(Throughput::Elements(count as u64));
        group.bench_function(format!("queue_{count}_at_once"), |bencher| {
            bencher.iter(|| runtime.block_on(core.queue(count, &[b'x'; 1024])).unwrap());
        });
    }
    group.finish();
}

criterion_group!(benches, verdict, spool);
criterion_main!(benches);
