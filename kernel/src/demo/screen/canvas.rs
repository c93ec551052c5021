//! Rectangles and letters on the framebuffer, in whichever pixel format the firmware chose.

use core::ops::Range;

use bootloader_api::info::{FrameBuffer, FrameBufferInfo, PixelFormat};
use noto_sans_mono_bitmap::{FontWeight, RasterHeight, get_raster, get_raster_width};

pub const GLYPH_WIDTH: usize = get_raster_width(FontWeight::Regular, RasterHeight::Size16);
pub const GLYPH_HEIGHT: usize = RasterHeight::Size16.val();
pub const MARGIN: usize = 8;

/// `0xRRGGBB`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Colour(pub u32);

pub const BLACK: Colour = Colour(0);

pub struct Canvas {
    pixels: &'static mut [u8],
    info: FrameBufferInfo,
}

impl Canvas {
    pub fn new(framebuffer: FrameBuffer) -> Self {
        Self { info: framebuffer.info(), pixels: framebuffer.into_buffer() }
    }

    pub fn width(&self) -> usize {
        self.info.width
    }

    pub fn height(&self) -> usize {
        self.info.height
    }

    pub fn clear(&mut self) {
        self.pixels.fill(0);
    }

    fn encode(&self, Colour(rgb): Colour) -> [u8; 4] {
        let [blue, green, red, _] = rgb.to_le_bytes().map(u32::from);
        let pixel = match self.info.pixel_format {
            PixelFormat::Rgb => red | green << 8 | blue << 16,
            PixelFormat::Bgr => rgb,
            PixelFormat::Unknown { red_position, green_position, blue_position } => {
                red << red_position | green << green_position | blue << blue_position
            }
            _ => (red + 2 * green + blue) / 4,
        };
        pixel.to_le_bytes()
    }

    /// Paints a row of pixels from (`x`, `y`). Those that fall off the screen are dropped.
    fn row(&mut self, x: usize, y: usize, colours: impl Iterator<Item = Colour>) {
        let FrameBufferInfo { width, stride, bytes_per_pixel, .. } = self.info;
        for (x, colour) in (x..width).zip(colours) {
            let (at, bytes) = ((y * stride + x) * bytes_per_pixel, self.encode(colour));
            match self.pixels.get_mut(at..at + bytes_per_pixel) {
                Some(pixel) if bytes_per_pixel == bytes.len() => pixel.copy_from_slice(&bytes),
                Some(pixel) => pixel.iter_mut().zip(bytes).for_each(|(to, byte)| *to = byte),
                None => return,
            }
        }
    }

    pub fn fill(&mut self, across: Range<usize>, down: Range<usize>, colour: Colour) {
        down.for_each(|y| self.row(across.start, y, across.clone().map(|_| colour)));
    }

    /// Paints white text on black from (`x`, `y`), its top left corner.
    pub fn text(&mut self, x: usize, y: usize, text: impl Iterator<Item = char>) {
        let raster = |c| get_raster(c, FontWeight::Regular, RasterHeight::Size16);
        let glyphs = text.filter_map(|c| raster(c).or_else(|| raster('?')));
        for (x, glyph) in (x..).step_by(GLYPH_WIDTH).zip(glyphs) {
            for (y, row) in (y..).zip(glyph.rows()) {
                self.row(x, y, row.iter().map(|&level| Colour(u32::from(level) * 0x01_01_01)));
            }
        }
    }
}
