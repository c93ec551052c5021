//! The view's page in a real browser: what it says, whether it can be read, and its keys.
//!
//! The pages and some screenshots of them are left in `target/tmp/browser`.

mod chromium;
#[path = "../common/mod.rs"]
mod common;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use chromium::Browser;
use common::{Printed, fails, succeeds, xtask};
use serde_json::json;

const WIDTHS: [u32; 3] = [390, 768, 1280];
const HOSTILE: &str = "</script><img/src=x/onerror=injected=1><!--\"'&";
const SCOPES: &str = "scope 3000 (8 (8 (8 (9000 (1 (70K) 2))))) 900";

/// A page, and what `view` printed as it wrote it.
struct Page {
    file: PathBuf,
    printed: Printed,
}

impl Page {
    fn new(
        name: &str,
        guest: &str,
        script: Option<&str>,
        ends: fn(&mut Command) -> Printed,
    ) -> Self {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("browser");
        fs::create_dir_all(&folder).unwrap();
        let (file, mut view) =
            (folder.join(format!("{name}.html")), xtask(&format!("view {guest}")));
        view.arg("--out").arg(&file).args(script.into_iter().flat_map(|script| ["--exec", script]));
        Self { file, printed: ends(&mut view) }
    }

    fn open(&self) -> Browser {
        Browser::open(&self.file)
    }
}

static TOUR: LazyLock<Page> = LazyLock::new(|| Page::new("tour", "", None, succeeds));

static LARGE: LazyLock<Page> = LazyLock::new(|| {
    let script = format!(
        "alloc 75000 3; free 2; alloc 12000; alloc 80000; free all; \
         alloc 75000 16; free 17; free 18; free 16; free 20; free 19; {SCOPES}; \
         alloc 24 40 --cache {HOSTILE}; {HOSTILE}; alloc 64 300; free 70-350 --cpu 1; \
         alloc 1 300 --cache bytes; pages 10 3; alloc 1100K; shrink; \
         map 16K; touch 1 0 4 --write 7; clone 1; clone 1; clone 1; clone 1; clone 1; \
         touch 6 0 --write 8; unmap 3; spaces 6; alloc 20M; buddyinfo; slabinfo; bug panic; audit"
    );
    Page::new("large", "--cpus 2 --memory 5G", Some(&script), fails)
});

static NODES: LazyLock<Page> = LazyLock::new(|| {
    let script = "pages 5 --direct; free last; alloc 200 40 --cache demo; free 2-41 --cpu 3; \
                  alloc 200 8 --cache demo --node 1; alloc 200 8 --cache demo --node 2; \
                  free 42-43; free 50-51; pages 0 --zone dma --cpu 1; spawn 8 --reading; \
                  scatter 200 --bytes 256 --keep 25 --pin 1; shrink; buddyinfo; free all";
    Page::new("nodes", "--cpus 4 --numa 4", Some(script), succeeds)
});

static COMPACTION: LazyLock<Page> = LazyLock::new(|| {
    Page::new("compaction", "--cpus 1 --memory 32M", Some("fragment 60; compact"), succeeds)
});

#[test]
fn the_tour_draws_what_its_events_say() {
    let mut browser = TOUR.open();
    browser.run(
        "checkEveryKind(); checkSteals(); checkSplits(); checkMerges(); checkCacheOfTheTour()",
    );
    browser.run("checkScopes(commandCalled('scope 800 (1200 5000) 600'))");
}

#[test]
fn a_large_guest_is_drawn_as_its_events_say() {
    let mut browser = LARGE.open();
    browser.run("checkEveryKind(); checkSteals(); checkSplits(); checkMerges(); checkBuddyinfo()");
    browser.run(&format!("checkScopes(commandCalled('{SCOPES}'))"));
}

#[test]
fn four_nodes_are_drawn_as_their_events_say() {
    let mut browser = NODES.open();
    browser.run("checkEveryKind(); checkSteals(); checkSplits(); checkMerges(); checkBuddyinfo()");
    browser.run("checkMagazineCounts()");
}

#[test]
fn a_medium_block_is_drawn_between_the_neighbours_that_it_had() {
    LARGE.open().run("checkMediumBlocks()");
}

#[test]
fn all_of_six_spaces_are_shown() {
    LARGE.open().run("checkSixSpaces()");
}

#[test]
fn a_long_command_and_a_panic_are_called_what_they_are() {
    let (_, rest) = LARGE.printed.stderr.split_once("`alloc 20M`: 5000 steps shown, ").unwrap();
    let left_out: u64 = rest.split(' ').next().unwrap().parse().unwrap();
    LARGE.printed.has(&["error: `bug panic` did not finish"]);
    LARGE.open().run(&format!("checkLongCommand('alloc 20M', {}); checkPanic()", 5000 + left_out));
}

#[test]
fn a_key_finds_compactions_first_move_and_the_picture_holds_still() {
    let mut browser = COMPACTION.open();
    browser.run("checkEveryKind(); checkSplits()");
    browser.press("v");
    browser.run("checkCompaction()");
}

#[test]
fn no_label_is_cut_or_covered_at_any_width() {
    let scopes = format!("stepsOf('arena.*', commandCalled('{SCOPES}'))");
    for (page, steps) in [
        (&TOUR, "stepsOfEachKind()".to_owned()),
        (
            &LARGE,
            format!("[...stepsOf('(medium|space)\\\\..*'), ...{scopes}, ...stepsOfEachKind()]"),
        ),
        (&NODES, "stepsOfEachKind()".to_owned()),
        (&COMPACTION, "stepsOfEachKind()".to_owned()),
    ] {
        let mut browser = page.open();
        for width in WIDTHS {
            // The window is tall enough for the whole page, so that every label can be tested.
            browser.set_size(width, 5000);
            browser.run(&format!("checkLayoutAt(new Set({steps}))"));
        }
    }
}

#[test]
fn the_checks_notice_cut_covered_and_faint_labels() {
    TOUR.open().run("checkThatFaultsAreFound()");
}

#[test]
fn both_themes_can_be_read() {
    let (mut tour, mut large) = (TOUR.open(), LARGE.open());
    for (theme, is_dark) in [("light", false), ("dark", true)] {
        large.set_theme(theme);
        large.run("checkContrastAt(stepsOfEachKind())");
        let luminance = large.run("luminance(getComputedStyle(document.body).backgroundColor)");
        assert_eq!(luminance.as_f64().unwrap() < 0.1, is_dark);

        // docs/view.png is a copy of tour-1280-light.png.
        tour.set_theme(theme);
        for width in WIDTHS {
            tour.set_size(width, 800);
            tour.run("show(stepsOf('cache.slab-take', commandCalled('alloc 200 2 --cache demo')).at(-1))");
            tour.save_screenshot(&TOUR.file.with_file_name(format!("tour-{width}-{theme}.png")));
        }
    }
}

#[test]
fn the_buttons_and_the_map_are_in_view_together() {
    let mut browser = TOUR.open();
    for (width, height) in [(390, 667), (720, 600), (768, 1024), (1280, 720)] {
        browser.set_size(width, height);
        browser.run("checkButtonsAndMapTogether()");
    }
}

#[test]
fn a_chosen_cache_and_the_step_survive_a_step_and_a_reload() {
    let mut browser = TOUR.open();
    let state = "[position, text('closeup-title')]";
    browser.run("go(commandCalled('alloc 900 --arena').first)");
    browser.run("all('#caches .link').find(link => link.textContent === 'demo').focus()");
    browser.press("Enter");
    let step = browser.run("position").as_u64().unwrap() + 1;
    let expected = json!([step, "Cache demo: objects of 200 bytes"]);
    browser.press("ArrowRight");
    assert_eq!(browser.run(state), expected);
    browser.reload();
    assert_eq!(browser.run(state), expected);

    browser.press("Home");
    browser.run("check(text('closeup').includes('does not exist'), 'demo exists at boot')");
    browser.press("Escape");
    browser.reload();
    assert_eq!(browser.run(state), json!([0, "Words used here"]));
}

#[test]
fn focus_is_never_lost_or_hidden() {
    let mut browser = TOUR.open();
    let is_seen = "check(document.activeElement !== document.body, 'the focus is lost');
                   check(isInView(document.activeElement), `${document.activeElement.outerHTML} is hidden`)";
    for width in WIDTHS {
        browser.set_size(width, 700);
        browser.run("go(commandCalled('shrink').first); all('#caches .link').at(-1).focus()");
        let focused = browser.run("document.activeElement.textContent");
        for key in ["ArrowRight", "ArrowRight", "[", "["] {
            browser.press(key);
            browser.run(is_seen);
        }
        assert_eq!(browser.run("document.activeElement.textContent"), focused);
        // Choosing a cache moves the focus up to the close-up, which must not be under the header.
        for key in ["Enter", "ArrowRight", "Tab", "Enter", "Tab", "Tab"] {
            browser.press(key);
            browser.run(is_seen);
        }
        // The button of the slab of demo goes away.
        browser.run("go(commandCalled('free all').first); all('#caches .link').find(link => link.textContent === 'demo').focus()");
        browser.press("End");
        browser.run("check(document.activeElement.closest('section'), 'the focus is lost')");
    }
}

#[test]
fn keys_move_through_the_steps_the_map_and_wide_output() {
    let mut browser = LARGE.open();
    for (key, kind) in
        [("ArrowRight", "start"), ("s", "page.split"), ("m", "page.merge"), ("]", "start")]
    {
        browser.press(key);
        assert_eq!(browser.run("currentStep().kind"), kind);
    }

    // From all of memory down to one frame in use, which has a letter as well as a colour.
    let step = browser.run("position");
    browser.run("byId('zones').firstChild.click(); byId('map').focus()");
    browser.press("ArrowRight");
    assert_eq!(browser.run("view.cursor === view.cellFrames"), true);
    browser.run("all('#map .cell').find(cell => /^[A-Zc]$/.test(cell.textContent)).onmousemove()");
    (0..5).for_each(|_| browser.press("Enter"));
    browser
        .run("check(text('scale').includes('a cell is 1 frame'), 'zooming does not reach frames')");
    browser.run(
        "check(/^[A-Zc]$/.test(all('#map .cursor')[0].textContent), 'the frame has no letter')",
    );
    assert_eq!(browser.run("position"), step);

    browser.set_size(390, 700);
    let step =
        browser.run("go(commandCalled('slabinfo').last); all('pre').at(-1).focus(); position");
    browser.press("ArrowRight");
    let scrolled = "new Promise(requestAnimationFrame).then(() => [position, all('pre').at(-1).scrollLeft > 0])";
    assert_eq!(browser.run(scrolled), json!([step, true]));
}
