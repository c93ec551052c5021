//! The folder that is graded, and how far each of its labs has got.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, anyhow, ensure};

use super::judge::{Job, Judge, Part, Verdict};
use super::lab::Lab;
use super::score::{self, Comparison, Figures};
use crate::base::{file, status};
use crate::kernel::checkout::Checkout;

const SKELETONS: &str = "course/skeletons";
const SOLUTIONS: &str = "course/solutions";
const LEARNERS: &str = "course/work";

/// Whose labs to grade.
pub enum Whose<'a> {
    Learner,
    Folder(&'a Path),
    Solutions,
}

pub struct Work {
    root: PathBuf,
    dir: PathBuf,
    judge: Judge,
    /// Where a learner's progress is noted.
    notes: Option<PathBuf>,
    verdicts: BTreeMap<Lab, Verdict>,
    /// What our solution measures, for each lab that has been scored and passes.
    ours: BTreeMap<Lab, Figures>,
}

impl Work {
    /// A learner gets a skeleton in place of each file that is missing.
    pub fn open(checkout: &Checkout, whose: &Whose) -> Result<Self> {
        let root = checkout.root().to_owned();
        let dir = match whose {
            Whose::Learner => root.join(LEARNERS),
            Whose::Folder(dir) => {
                ensure!(dir.is_dir(), "{} is not a folder", dir.display());
                dir.canonicalize()?
            }
            Whose::Solutions => root.join(SOLUTIONS),
        };
        let notes = matches!(whose, Whose::Learner).then(|| checkout.target_dir("course"));
        let work = Self {
            root,
            dir,
            notes,
            judge: Judge::new(checkout)?,
            verdicts: BTreeMap::new(),
            ours: BTreeMap::new(),
        };
        if let Whose::Learner = whose {
            // The last two are for editors.
            let names = Lab::ALL.map(Lab::file_name).into_iter();
            for name in names.chain(["lib.rs", "Cargo.toml"].map(String::from)) {
                work.provide(&name)?;
            }
        }
        Ok(work)
    }

    /// Copies a skeleton. Only ever creating files is what keeps a learner's work safe.
    fn provide(&self, name: &str) -> Result<()> {
        fs::create_dir_all(&self.dir).with_context(|| format!("cannot create {LEARNERS}"))?;
        let skeleton = fs::read(self.root.join(SKELETONS).join(name));
        let skeleton = skeleton.with_context(|| format!("cannot read {SKELETONS}/{name}"))?;
        if file::create(&self.dir.join(name), skeleton)? {
            status("Created", format_args!("{LEARNERS}/{name}"));
        }
        Ok(())
    }

    /// The file that is graded. A folder that lacks one is graded on the skeleton.
    fn file(&self, lab: Lab) -> PathBuf {
        let file = self.dir.join(lab.file_name());
        if file.exists() { file } else { self.root.join(SKELETONS).join(lab.file_name()) }
    }

    /// That file, as a message names it.
    pub fn shown(&self, lab: Lab) -> String {
        let file = self.dir.join(lab.file_name());
        let note = if file.exists() { "" } else { " (missing)" };
        format!("{}{note}", file.strip_prefix(&self.root).unwrap_or(&file).display())
    }

    /// When the file was last saved, unless it is still the skeleton.
    pub fn edited(&self, lab: Lab) -> Option<SystemTime> {
        let skeleton = fs::read(self.root.join(SKELETONS).join(lab.file_name())).ok()?;
        let is_edited = fs::read(self.file(lab)).ok()? != skeleton;
        self.file(lab).metadata().ok()?.modified().ok().filter(|_| is_edited)
    }

    /// Grades `lab`, and first those that it runs on.
    pub fn grade(&mut self, lab: Lab) -> Result<()> {
        if !self.verdicts.contains_key(&lab) {
            lab.needs().iter().try_for_each(|&lower| self.grade(lower))?;
            let parts = [self.parts(lab.needs()), vec![(lab, self.file(lab))]].concat();
            let verdict = self.judge.verdict(&parts, Job::Grade)?;
            // A fresh skeleton starts the count again.
            let before = if self.edited(lab).is_some() { self.reached(lab) } else { 0 };
            let reached = before.max(verdict.passed);
            if let Some(note) = self.note(lab).filter(|_| reached != self.reached(lab)) {
                file::write(&note, reached.to_string())?;
            }
            self.verdicts.insert(lab, verdict);
        }
        Ok(())
    }

    /// Grades `lab`, and measures our solution too if the score depends on that.
    pub fn grade_and_score(&mut self, lab: Lab) -> Result<()> {
        self.grade(lab)?;
        let Ok(yours) = &self.verdict(lab).outcome else { return Ok(()) };
        let ours = if self.dir == self.root.join(SOLUTIONS) {
            yours.clone()
        } else {
            let labs = lab.needs().iter().chain([&lab]);
            let parts = Vec::from_iter(labs.map(|&lab| (lab, self.solution(lab))));
            self.judge.verdict(&parts, Job::Measure)?.outcome.map_err(|failure| {
                anyhow!("cannot measure {SOLUTIONS}/{}: {}", lab.file_name(), failure.explanation)
            })?
        };
        self.ours.insert(lab, ours);
        Ok(())
    }

    /// The figures of a lab that has been scored, if it passes.
    pub fn comparison(&self, lab: Lab) -> Option<Comparison<'_>> {
        Some(Comparison { yours: self.verdict(lab).outcome.as_ref().ok()?, ours: &self.ours[&lab] })
    }

    /// From 0 to 100.
    pub fn score(&self, lab: Lab) -> u8 {
        let Verdict { passed, steps, .. } = *self.verdict(lab);
        self.comparison(lab).map_or(score::unfinished(passed, steps), |figures| figures.score())
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    fn solution(&self, lab: Lab) -> PathBuf {
        self.root.join(SOLUTIONS).join(lab.file_name())
    }

    fn note(&self, lab: Lab) -> Option<PathBuf> {
        Some(self.notes.as_ref()?.join(format!("reached-{}", lab.name())))
    }

    /// The most steps of `lab` that have ever passed.
    pub fn reached(&self, lab: Lab) -> usize {
        self.note(lab).and_then(|note| fs::read_to_string(note).ok()?.parse().ok()).unwrap_or(0)
    }

    /// The verdict on a lab that has been graded.
    pub fn verdict(&self, lab: Lab) -> &Verdict {
        &self.verdicts[&lab]
    }

    pub fn passes(&self, lab: Lab) -> bool {
        self.verdict(lab).failure().is_none()
    }

    /// The files to build on: each lab's own if it passes, and otherwise our solution.
    pub fn parts(&self, labs: &[Lab]) -> Vec<Part> {
        labs.iter()
            .map(|&lab| (lab, if self.passes(lab) { self.file(lab) } else { self.solution(lab) }))
            .collect()
    }

    /// Says whose each of those parts is: "your arena, our buddy".
    pub fn whose(&self, labs: &[Lab]) -> String {
        let ours = self.root.join(SOLUTIONS);
        let words = self.parts(labs).into_iter().map(|(lab, file)| {
            format!("{} {}", if file.starts_with(&ours) { "our" } else { "your" }, lab.name())
        });
        Vec::from_iter(words).join(", ")
    }
}
