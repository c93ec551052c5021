//! What a learner sees: the page, the shell's explanations and the guest's own screen.
//! The tests in `browser/` draw the page.

mod common;

use std::fs;
use std::path::Path;

use common::{fails, succeeds, xtask};
use serde_json::Value;

const HOSTILE: &str = "</script><img/src=x/onerror=injected=1><!--\"'&";

/// The data in the page, having checked that each command's events led to the guest's snapshot.
fn replayed(html: &str) -> Value {
    let (_, rest) = html.split_once("id=\"data\">").unwrap();
    let data: Value = serde_json::from_str(rest.split_once("</script>").unwrap().0).unwrap();
    for command in data["commands"].as_array().unwrap() {
        assert!(command["mismatches"] == 0, "{command}");
    }
    assert!(!html.contains(r#""kind":"other""#));
    assert!(!html.contains(r#""kind":"background""#), "something changed between two commands");
    assert!(!html.contains("://"), "the page refers to something outside itself");
    data
}

#[track_caller]
fn has_steps(data: &Value, kinds: &str) {
    for kind in kinds.split_whitespace() {
        let steps = data["steps"].as_array().unwrap();
        assert!(steps.iter().any(|step| step["kind"] == kind), "there is no {kind}");
    }
}

/// The page that `write` puts at the path that it is given.
fn page(write: impl FnOnce(&Path)) -> String {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("page.html");
    write(&file);
    fs::read_to_string(file).unwrap()
}

#[test]
fn the_tour_shows_every_layer() {
    let data = replayed(&page(|file| _ = succeeds(xtask("view --cpus 2 --out").arg(file))));
    has_steps(&data, "page.split page.merge cache.new-slab cache.slab-released arena.grew");
    has_steps(&data, "cache.pop cache.push cache.depot-give cache.depot-take cache.load-empty");
    has_steps(&data, "cache.unload-empty arena.open arena.alloc arena.close");
}

#[test]
fn a_large_guest_replays_exactly() {
    let script = format!(
        "pages 2 --direct --zone dma; free last; alloc 24 40 --cache {HOSTILE}; alloc 64 300; \
         free 2-330 --cpu 1; alloc 64 200; free 340-400; alloc 64 20; alloc 70K 3; alloc 100K --arena; \
         alloc 1 300 --cache bytes; free last; scope 1 (70K 9000 (3)) 2; \
         pages 0 200 --movable; pages 10 3; tour; stress 200; stress 150; shrink; {HOSTILE}; alloc 60M; \
         buddyinfo; free all"
    );
    let html = page(|file| {
        fails(xtask("view --cpus 2 --memory 5G --out").arg(file).args(["--exec", &script]))
            .has(&[&format!("error: failed: {HOSTILE}\n"), "`alloc 60M`: 5000 steps shown"]);
    });
    let data = replayed(&html);
    has_steps(&data, "page.online page.steal page.refill page.drain vmalloc.mapped cache.swap");
    has_steps(&data, "medium.take medium.give medium.grew medium.shrank");
    assert!(!html.contains("<img"));
}

#[test]
fn nodes_spaces_moves_and_deferred_frees_replay_exactly() {
    let script = "pages 5 --direct; free last; alloc 200 40 --cache demo; free 2-41 --cpu 1; \
                  alloc 200 20 --cache demo; alloc 200 9 --cache demo --cpu 1; pages 0 --zone dma --cpu 1; \
                  spawn 8 --reading; scatter 200 --bytes 256 --keep 25 --pin 1; shrink; \
                  map 16K; touch 1 0 4 --write 7; clone 1; touch 2 0 --write 8; touch 1 0 --write 9; \
                  compact page 1 4K --order 0; spaces 2; unmap 1; unmap all; free all; buddyinfo";
    let data = replayed(&page(|file| {
        succeeds(xtask("view --cpus 2 --numa 2 --out").arg(file).args(["--exec", script]));
    }));
    has_steps(&data, "node.other cache.depot-take cache.defer cache.grace-over cache.moved");
    has_steps(&data, "space.zeroed space.cloned space.copied space.reused space.unshared");
    has_steps(&data, "compact.moved cache.remote-push");
}

#[test]
fn four_nodes_replay_exactly_with_one_of_them_full_until_a_panic() {
    // CPU 0 frees objects of nodes 1 and 2 into one remote magazine, and then node 1 is filled.
    let script = "alloc 200 8 --cache demo --node 1; alloc 200 8 --cache demo --node 2; \
                  free 1-2; free 9-16; free 3-4; shrink; pages 8 99 --node 1 --strict; \
                  pages 4 99 --node 1 --strict; pages 0 400 --node 1 --strict; \
                  alloc 1000 40 --cache big --cpu 1; free all --cpu 1; bug panic; audit";
    let data = replayed(&page(|file| {
        fails(
            xtask("view --cpus 2 --numa 4 --memory 64M --out").arg(file).args(["--exec", script]),
        )
        .has(&["error: `bug panic` did not finish"]);
    }));
    has_steps(&data, "cache.remote-pop cache.remote-full cache.depot-trim node.other");
    let last = data["commands"].as_array().unwrap().last().unwrap();
    assert!(last["stopped"].as_str().unwrap().contains("panic"), "{last}");
    assert_eq!(data["notRun"][0], "audit");
}

#[test]
fn whatis_takes_what_free_takes_and_typos_get_a_suggestion() {
    let script = "alloc 64 3; whatis 2; explain alloc 70K; whatis 3-4; free 1; whatis 1; whatis 9; \
                  dump free 4; audit; alloc 8 --cpuu 0; cache kmaloc-64; bug leek; stress 0; \
                  whatis 0x9f000";
    let printed = fails(xtask("run --cpus 1 --exec").arg(script));
    printed
        .has(&["as number 2", "as number 3", "as number 4", "whatis: 1 has been freed already"])
        .has(&["no allocation has the number 9", "(heap)", "\tmedium.give\t", "\n0 operations"])
        .has(&["mean `--cpu`?", "mean `kmalloc-64`?", "mean `leak`?", "ends inside this frame"]);
    printed.has(&["dump\tbegin\t3\t1\n"]);
}

#[test]
fn caches_of_one_name_do_not_share_their_slabs() {
    let script = "alloc 24 --cache scattered; scatter 10; cache scattered; whatis 1";
    let printed = succeeds(xtask("run --cpus 1 --exec").arg(script));
    printed.has(&["cache scattered: objects of 24 bytes", "cache scattered: objects of 64 bytes"]);
    assert!(!printed.stdout.contains("shares its slabs"), "{}", printed.stdout);
}

#[test]
fn the_view_follows_a_cache_that_is_replaced_and_refuses_two_of_one_name() {
    let view = |file: &Path, script: &str| {
        let mut view = xtask("view --cpus 1 --memory 32M --out");
        view.arg(file).args(["--exec", script]);
        view
    };
    let data = replayed(&page(|file| {
        succeeds(&mut view(file, "scatter 10; scatter 10 --bytes 256"));
        fails(&mut view(file, "alloc 24 --cache scattered; scatter 10"))
            .has(&["two caches are called `scattered`"]);
    }));
    let steps = data["steps"].as_array().unwrap();
    let is_resized = |change: &Value| change[1] == "scattered" && change[3]["bytes"] == 256;
    let resize = steps.iter().find(|it| it["changes"].as_array().unwrap().iter().any(is_resized));
    assert_eq!(resize.unwrap()["kind"], "cache.magazine-empty");
}

#[test]
fn a_page_that_cannot_be_written_is_refused_at_once() {
    fails(&mut xtask("view --out no/such/page.html")).has(&["there is no folder no/such"]);
    fails(&mut xtask("view --out .")).has(&["is a folder"]);
}

#[test]
fn the_shell_explains_paths_and_addresses() {
    let script = "explain pages 0 --direct --zone dma; whatis last; explain free last; \
                  explain alloc 200 --cache demo --cpu 1; whatis last; free last --cpu 1; \
                  whatis last; alloc 5M; whatis last; whatis 0xa0000; \
                  explain stress 200; free all; audit; tasks";
    let printed = succeeds(xtask("run --cpus 2 --exec").arg(script));
    printed.has(&[
        "3, 2, 1 and 0, which stay free",
        "zone    DMA, frame",
        "block   order 0 (4 KiB)",
        "into order 3",
        "  cpu1 demo: magazine empty\n  cpu1 demo: depot empty\n",
        "cpu1 demo: new slab",
        "cache   demo, of 200-byte objects",
        "offset 0\n  state   in use\n  held    by hand, as number 2",
        "state   free, in CPU 1's magazine",
        "area    5 MiB",
        "a hole",
    ]);
    for noise in ["(task ", "(in a handler)", "screen"] {
        assert!(!printed.stdout.contains(noise), "`{noise}` is in:\n{}", printed.stdout);
    }
}

/// How many white pixels the screen's left half has, and how many of the colour of `pages`.
fn screen_after(guest: &str, script: &str) -> (usize, usize) {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("screen.ppm");
    succeeds(xtask(&format!("run {guest} --screenshot")).arg(&file).args(["--exec", script]));
    let image = fs::read(file).unwrap();
    let [_, size, _, pixels] = image.splitn(4, |&byte| byte == b'\n').collect::<Vec<_>>()[..]
    else {
        panic!("not a PPM file")
    };
    let width: usize = str::from_utf8(size).unwrap().split(' ').next().unwrap().parse().unwrap();
    let pixels = || pixels.chunks(3).enumerate();
    let text =
        pixels().filter(|(at, rgb)| at % width < width / 2 && rgb.iter().all(|&it| it > 200));
    (text.count(), pixels().filter(|(_, rgb)| *rgb == [0xf5, 0xa7, 0x42]).count())
}

#[test]
fn the_screen_shows_the_console_and_the_frames() {
    // The legend's sample of the colour.
    const SWATCH: usize = 100;
    let (little_text, no_pages) = screen_after("--cpus 1 --memory 32M", "pages 8; free all; audit");
    assert!(little_text > 0 && no_pages == SWATCH, "{little_text}, {no_pages}");
    let (text, pages) = screen_after("--cpus 2 --firmware uefi", "help; pages 8; audit");
    assert!(text > 2 * little_text && pages > 5 * SWATCH, "{text}, {pages}");
}
