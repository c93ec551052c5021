//! Finding where in the learner's files the program is.

use std::backtrace::Backtrace;

use crate::trial;

/// Parts of the paths of files that are not a lab's.
const NOT_A_LAB: [&str; 5] = ["/rustc/", "/library/", "course/grader/", "course/kit/", "/main.rs:"];

/// The calls that were under way at some moment.
pub struct Stack(Backtrace);

impl Stack {
    pub fn now() -> Self {
        Self(Backtrace::force_capture())
    }

    /// Walking the stack is slow, so it is done only for a story.
    pub fn if_telling() -> Option<Self> {
        trial::is_telling().then(Self::now)
    }

    /// The file and line of each call of the labs', innermost first, and once each.
    pub fn places(&self) -> Vec<String> {
        let mut places = Vec::<String>::new();
        // Beyond the start of a coroutine are the calls of the party that it interrupted.
        for line in self.0.to_string().lines().take_while(|line| !line.contains("corosensei::")) {
            let Some(place) = line.trim_start().strip_prefix("at ") else { continue };
            if place.contains(".rs:") && !NOT_A_LAB.iter().any(|part| place.contains(part)) {
                // The column goes.
                let (file, rest) =
                    place.trim_start_matches("./").rsplit_once(".rs:").unwrap_or_default();
                let place = format!("{file}.rs:{}", rest.split(':').next().unwrap_or_default());
                places
                    .extend((!places.contains(&place) && !place.ends_with(":0")).then_some(place));
            }
        }
        places
    }

    /// The innermost place without its folder, such as `slab.rs:12`.
    pub fn line(&self) -> String {
        let places = self.places();
        places.first().and_then(|place| place.rsplit('/').next()).unwrap_or_default().to_owned()
    }
}
