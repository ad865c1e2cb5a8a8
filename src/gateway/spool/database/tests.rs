use std::collections::BTreeMap;

use super::*;
use crate::base::clock::Time;

const MAX_SIZE: u64 = 256 * 1024;

/// Each request's holder, id, body and whether it is dead.
type Model = BTreeMap<Position, (u64, String, Vec<u8>, bool)>;

fn open(folder: &tempfile::TempDir) -> Database {
    let key_file = folder.path().join("key");
    let seal = Seal::load(&key_file).or_else(|_| Seal::create(&key_file)).unwrap();
    Database::load(File::open(&folder.path().join("db"), &seal.key_id).unwrap(), seal.into()).unwrap()
}

fn arrival(position: Position, holder: u64, id: &str, body: &[u8]) -> Arrival {
    let request = QueuedRequest::post("/write", body.to_vec().into()).encode(id).unwrap();
    let queued_at = Time::from_millis(1_800_000_000_000 + position * 20);
    let entry = Entry { position, id: id.into(), queued_at, size: request.size(), state: Arc::default() };
    Arrival { lane: Lane { holder, ..Lane::default() }, entry, request }
}

fn contents(database: &mut Database) -> Model {
    let mut page = Page::after(Position::MIN, None, usize::MAX, database);
    while !page.is_whole() {
        page.read_a_pack(database).unwrap();
    }
    assert_eq!(page.found.len() as u64, database.directory.queued + database.directory.dead);
    assert!(page.found.is_sorted_by(|one, next| one.1.position < next.1.position), "one is there twice");
    let read = |(lane, entry): (LaneId, Entry)| {
        let (holder, body) =
            (database.directory.lane(lane).unwrap().holder, database.request(lane, &entry).unwrap().body);
        (entry.position, (holder, entry.id.to_string(), body.into(), entry.state.dead.is_some()))
    };
    page.found.into_iter().map(read).collect()
}

/// A crash loses the edits since the last commit, and nothing else.
#[test]
fn whatever_the_steps_and_crashes_each_request_is_there_exactly_once() {
    for seed in 0..20 {
        let (mut rng, folder) = (
            fastrand::Rng::with_seed(seed),
            tempfile::tempdir_in("/dev/shm").or(tempfile::tempdir()).unwrap(),
        );
        let (mut database, mut model, mut written) = (open(&folder), Model::new(), Model::new());
        for _ in 0..300 {
            let chosen = model
                .iter()
                .nth(rng.usize(..model.len().max(1)))
                .map(|(position, own)| (*position, own.clone()));
            let lane_of = |holder| database.directory.find(&Lane { holder, ..Lane::default() }).unwrap();
            match (rng.u8(..16), chosen.map(|(position, own)| (lane_of(own.0), position, own))) {
                (0..7, _) => {
                    database.commit(Durability::Unsynced).unwrap();
                    let first = database.last_position + 1;
                    let new = (first..first + rng.i64(1..9)).map(|position| {
                        let id = if rng.u8(..9) == 0 {
                            format!("odd-{position}")
                        } else {
                            format!("{:032x}", position * 3)
                        };
                        let body = Vec::from_iter(
                            (0..if rng.u8(..60) == 0 { 40_000 } else { 50 }).map(|_| rng.u8(..)),
                        );
                        let (holder, ..) =
                            *model.entry(position).or_insert((rng.u64(..3), id.clone(), body.clone(), false));
                        arrival(position, holder, &id, &body)
                    });
                    database.append(new.collect(), MAX_SIZE).unwrap();
                }
                (7 | 8, Some((lane, first, (holder, ..)))) => {
                    let span = Span { lane, first, last: first + rng.i64(..).rem_euclid(30) };
                    database.edit(span, |_| Edit::Remove).unwrap();
                    model.retain(|position, own| own.0 != holder || !span.holds(*position));
                }
                (9, Some((lane, position, _))) => {
                    let dead = State { dead: Some("bad".into()), ..State::default() };
                    database
                        .edit(Span::of(lane, position), |_| Edit::SetWithAnswer(dead.clone(), vec![1]))
                        .unwrap();
                    model.entry(position).and_modify(|own| own.3 = true);
                }
                (10, Some((lane, position, (_, id, body, _)))) => {
                    let holder = rng.u64(..3);
                    database.relocate(lane, arrival(position, holder, &id, &body)).unwrap();
                    model.insert(position, (holder, id, body, false));
                }
                (11, _) => database.pack_the_journal().unwrap(),
                (12 | 13, _) if database.is_untidy() => database.tidy_a_pack().unwrap(),
                (14, _) => {
                    drop(database);
                    (database, model) = (open(&folder), written.clone());
                    assert!(contents(&mut database) == model, "seed {seed}, after a crash");
                }
                _ => database.free_memory(),
            }
            if !database.has_unwritten() {
                written.clone_from(&model);
            }
        }
        assert!(contents(&mut database) == model, "seed {seed}");
    }
}

#[test]
fn a_slow_agents_readings_end_up_in_few_packs_of_few_bytes() {
    let folder = tempfile::tempdir_in("/dev/shm").or(tempfile::tempdir()).unwrap();
    let (mut database, mut rng) = (open(&folder), fastrand::Rng::with_seed(1));
    for position in 1..=1000 {
        let body = format!(
            "spindle,machine=CNC-7,site=plant-7 temperature={}.{} {position}",
            rng.u8(55..65),
            rng.u8(..100)
        );
        database
            .append(vec![arrival(position, 1, &format!("{position:032x}"), body.as_bytes())], MAX_SIZE)
            .unwrap();
        database.pack_the_journal().unwrap();
        while database.is_untidy() {
            database.tidy_a_pack().unwrap();
        }
    }
    let (packs, bytes) = (database.directory.spans(|_, _| true).len(), database.directory.usage.total);
    assert!(packs < 12 && bytes < 20_000, "{packs} packs of {bytes} bytes");
}
