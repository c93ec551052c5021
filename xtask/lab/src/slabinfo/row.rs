//! One row, after any prefix.
//!
//! ```text
//! name  active num size per_slab pages_per_slab : tunables a b c : slabdata active num shared
//! num active 97% 0.19K slabs per_slab 13576K name                                 from slabtop
//! ```

use anyhow::Result;
use quarry_mm::PAGE_BYTES;

use super::Row;
use crate::input::Line;

const SMALLEST_PAGE_BYTES: u64 = PAGE_BYTES as u64;

/// The largest that any of Linux's architectures has.
const LARGEST_PAGE_BYTES: u64 = 256 << 10;

/// A row before the size of Linux's pages is known.
pub(super) struct Printed {
    pub(super) line: u64,
    /// The line of the last heading that began a sample.
    pub(super) heading_line: u64,
    pub(super) name: String,
    pub(super) objects: u64,
    pub(super) object_bytes: u64,
    pub(super) held: Held,
    /// The smallest page that a slab of this cache fits with.
    pub(super) least_page_bytes: u64,
    pub(super) assumed: Option<&'static str>,
}

pub(super) enum Held {
    Pages(u64),
    Bytes(u64),
}

impl Printed {
    /// What is the same in every sample.
    pub(super) fn cache(&self) -> (&str, u64) {
        (&self.name, self.object_bytes)
    }

    pub(super) fn in_pages_of(&self, page_bytes: u64) -> Row {
        let bytes = match self.held {
            Held::Pages(pages) => pages.saturating_mul(page_bytes),
            Held::Bytes(bytes) => bytes,
        };
        let (objects, object_bytes) = (self.objects, self.object_bytes);
        Row { name: self.name.clone(), objects, object_bytes, pages: bytes / SMALLEST_PAGE_BYTES }
    }
}

/// Reads `line` if it is a row. One that has a row's every column, but not its numbers, is an
/// error.
pub(super) fn parse(line: &Line) -> Result<Option<Printed>> {
    let text = line.text.replace('|', " ");
    let row = slabinfo(line.number, &text).or_else(|| slabtop(line.number, &text));
    if row.is_none() && regex!(r"\S( +\w+){5} *: *tunables +\d").is_match(&text) {
        let cause = "expected a name and five numbers, of objects that fit their slabs";
        return Err(line.error(format!("cannot read this cache: {cause}")));
    }
    Ok(row)
}

fn slabinfo(line: u64, text: &str) -> Option<Printed> {
    let form = regex!(r"(\S*[a-z:]\S*) +(\d+) +(\d+) +(\d+) +(\d+) +(\d+) *(: *(?:t.*)?$|$)");
    let (_, [name, numbers @ .., rest]) = form.captures(text)?.extract::<7>();
    let [active, objects, object_bytes, per_slab, pages_per_slab] =
        numbers.map(|number| number.parse::<u64>().ok());
    let (objects, object_bytes, per_slab) = (objects?, object_bytes?, per_slab?.max(1));
    let pages_per_slab = pages_per_slab.filter(|&pages| pages > 0)?;
    let needed_bytes = per_slab.checked_mul(object_bytes)?.div_ceil(pages_per_slab);
    // Without the colon, only arithmetic tells a row from any other five numbers.
    let adds_up = active? <= objects
        && objects % per_slab == 0
        && pages_per_slab.is_power_of_two()
        && needed_bytes > SMALLEST_PAGE_BYTES / 4;
    if needed_bytes > LARGEST_PAGE_BYTES || rest.is_empty() && !adds_up {
        return None;
    }
    // The column after the count shows that the count is whole.
    let stated = regex!(r"slabdata +\d+ +(\d+) +\d").captures(rest);
    let stated = stated.and_then(|found| found[1].parse::<u64>().ok());
    let slabs = stated.unwrap_or(objects.div_ceil(per_slab));
    // Drop what `grep` and `diff` put before a name. A control group's caches have colons too.
    let prefix = regex!(r"^[-+<>`]*([^:(]+:)*").find(name)?;
    Some(Printed {
        line,
        heading_line: 0,
        name: Some(&name[prefix.end()..]).filter(|name| !name.is_empty()).unwrap_or(name).into(),
        objects,
        object_bytes,
        held: Held::Pages(slabs.checked_mul(pages_per_slab)?),
        least_page_bytes: needed_bytes.next_power_of_two().max(SMALLEST_PAGE_BYTES),
        assumed: stated
            .is_none()
            .then_some("a row that is cut short or wrapped has just enough slabs for its objects"),
    })
}

fn slabtop(line: u64, text: &str) -> Option<Printed> {
    let form = regex!(r"(\d+) +\d+ +\d+% +(\d+)[.,](\d\d)K +(\d+) +(\d+) +(\d+)K +(\S+)");
    let (_, [numbers @ .., name]) = form.captures(text)?.extract::<7>();
    let [objects, whole_kib, hundredths, slabs, per_slab, held_kib] =
        numbers.map(|number| number.parse::<u32>().ok().map(u64::from));
    let held_bytes = held_kib? * 1024;
    // The size is rounded to 0.01 KiB. Take the largest multiple of 8 that rounds so and fits.
    let printed = (whole_kib? * 100 + hundredths?) * 1024;
    let (least, most) = (printed.saturating_sub(512).div_ceil(100), (printed + 512) / 100);
    let room = held_bytes.checked_div(slabs? * per_slab?).filter(|&room| room >= least);
    let most = room.map_or(most, |room| room.min(most));
    let aligned = [8, 4].map(|align| most / align * align).into_iter().find(|&size| size >= least);
    Some(Printed {
        line,
        heading_line: 0,
        name: name.into(),
        objects: objects?,
        object_bytes: aligned.unwrap_or(most),
        held: Held::Bytes(held_bytes),
        least_page_bytes: SMALLEST_PAGE_BYTES,
        assumed: Some(
            "slabtop rounds sizes, so each is the largest that fits its slabs; \
             `sudo cat /proc/slabinfo` has exact sizes, and every cache",
        ),
    })
}
