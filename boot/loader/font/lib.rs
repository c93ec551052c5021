//! The font of the loader's stage 3, which prints only its panics for long enough to be read.
//!
//! That stage depends on version 0.1 of this font with every size and weight, which is 20 MB of
//! source and the slowest part of a first boot. This gives it stage 4's letters instead.

#![no_std]

pub use noto::FontWeight;

pub enum BitmapHeight {
    Size14,
}

pub struct BitmapChar(noto::RasterizedChar);

impl BitmapChar {
    pub fn width(&self) -> usize {
        self.0.width()
    }

    pub fn height(&self) -> usize {
        self.0.height()
    }

    pub fn bitmap(&self) -> &[&[u8]] {
        self.0.raster()
    }
}

pub fn get_bitmap(letter: char, weight: FontWeight, _: BitmapHeight) -> Option<BitmapChar> {
    let raster = |letter| noto::get_raster(letter, weight, noto::RasterHeight::Size16);
    raster(letter).or_else(|| raster('?')).map(BitmapChar)
}
