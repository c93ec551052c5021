//! Reading `-d int`, which lists the exceptions and interrupts that the CPUs take.

use std::collections::VecDeque;

use super::number_after;

/// How many exceptions are remembered.
const KEPT: usize = 256;

pub const NMI: u8 = 2;
pub const DOUBLE_FAULT: u8 = 8;
pub const PAGE_FAULT: u8 = 14;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Source {
    /// An instruction failed.
    #[default]
    Fault,
    Device,
    /// An instruction such as `int` or `ecall` asked for it.
    Call,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Exception {
    pub source: Source,
    pub pc: u64,
    /// The address that could not be accessed.
    pub address: Option<u64>,
    /// On x86: the vector, the error code and the stack pointer.
    pub vector: u8,
    pub error_code: u64,
    pub sp: u64,
    /// On x86: the vector of the fault that kept this exception's handler from starting.
    pub failed_with: Option<u8>,
    /// Elsewhere: the CPU, and QEMU's name for the exception.
    pub cpu: usize,
    pub name: String,
    /// On aarch64: the address of the handler.
    pub handler: Option<u64>,
}

/// The latest exceptions, oldest first.
#[derive(Clone, Default)]
pub struct Exceptions {
    /// Each has the number of times that it came in a row.
    latest: VecDeque<(Exception, u64)>,
    /// How many there have been.
    pub count: u64,
    /// The source of the exception whose lines are being read, on x86.
    announced: Option<Source>,
    /// The exception whose lines are being read, on aarch64.
    unfinished: Exception,
}

impl Exceptions {
    /// Reads a line of the log. Returns false if `int` did not write it.
    pub fn read(&mut self, line: &str) -> bool {
        let number = |label: &str| number_after(label, line);
        if line.starts_with("Servicing hardware") {
            self.announced = Some(Source::Device);
        } else if line.starts_with("check_exception") {
            self.announced = None;
            let (old, new) = (number("old: 0x"), number("new 0x").map(|vector| vector as u8));
            let mut latest = self.latest.iter_mut().rev().map(|(exception, _)| exception);
            if let Some(failed) = latest.find(|it| Some(it.vector.into()) == old) {
                failed.failed_with = new;
            }
        } else if let Some(vector) = number(": v=") {
            let after_selector = |label: &str| number_after(":", line.split_once(label)?.1);
            let source = if line.contains(" i=1") { Source::Call } else { Source::Fault };
            let source = self.announced.take().unwrap_or(source);
            self.push(Exception {
                source: if vector == u64::from(NMI) { Source::Device } else { source },
                pc: number(" pc=").unwrap_or_default(),
                address: number(" CR2="),
                vector: vector as u8,
                error_code: number(" e=").unwrap_or_default(),
                sp: after_selector(" SP=").unwrap_or_default(),
                ..Exception::default()
            });
        } else if line.starts_with(" CR2=") || line.starts_with(" env->regs[") {
            // QEMU writes this end of a line separately, and another CPU's line came in between.
            if let Some((exception, _)) = self.latest.iter_mut().next_back() {
                exception.address = exception.address.or(number(" CR2="));
            }
        } else if line.starts_with("riscv_cpu_do_interrupt") {
            let name = line.rsplit("desc=").next().unwrap_or_default().replace('_', " ");
            let is_access = ["fault", "misaligned"].iter().any(|word| name.contains(word));
            self.push(Exception {
                source: source_of(&name, line.contains("async:1")),
                pc: number("epc:0x").unwrap_or_default(),
                address: number("tval:0x").filter(|_| is_access),
                cpu: decimal_after("hart:", line),
                name: riscv_name(&name).to_owned(),
                ..Exception::default()
            });
        } else if line.starts_with("Taking exception") {
            let name = line.split(['[', ']']).nth(1).unwrap_or_default().to_lowercase();
            let source = source_of(&name, name.ends_with("irq") || name.ends_with("fiq"));
            let cpu = decimal_after("on CPU ", line);
            self.unfinished = Exception { source, cpu, name, ..Exception::default() };
            self.count += u64::from(source == Source::Call);
        } else if line.starts_with("...") {
            self.unfinished.address = self.unfinished.address.or(number("FAR 0x"));
            self.unfinished.pc = number("ELR 0x").unwrap_or(self.unfinished.pc);
            if let handler @ Some(_) = number(" PC 0x") {
                let exception = Exception { handler, ..std::mem::take(&mut self.unfinished) };
                self.push(exception);
            }
        } else {
            return ["SMM: ", "Servicing ", "Exception return"]
                .iter()
                .any(|it| line.starts_with(it));
        }
        true
    }

    fn push(&mut self, new: Exception) {
        self.count += 1;
        // Interrupts and system calls must not push the faults out, so one of each is kept.
        self.latest.retain(|(old, _)| {
            new.source == Source::Fault || (old.source, old.cpu) != (new.source, new.cpu)
        });
        let same_kind =
            |(old, _): &&mut (Exception, u64)| (old.source, old.cpu) == (new.source, new.cpu);
        match self.latest.iter_mut().rfind(same_kind) {
            Some((old, times)) if *old == new => *times += 1,
            _ => self.latest.push_back((new, 1)),
        }
        if self.latest.len() > KEPT {
            self.latest.pop_front();
        }
    }

    /// The exceptions, newest first, each with the number of times that it came in a row.
    pub fn newest_first(&self) -> impl Iterator<Item = &(Exception, u64)> {
        self.latest.iter().rev()
    }

    /// Whether a CPU other than an x86 has just had the same fault several times in a row.
    pub fn has_repeating_fault(&self) -> bool {
        let last = self.newest_first().find(|(exception, _)| exception.source == Source::Fault);
        last.is_some_and(|(exception, times)| *times > 2 && !exception.name.is_empty())
    }

    /// On x86, the last exception at `pc` and `sp`, after those that led to it.
    pub fn chain_at(&self, pc: u64, sp: u64) -> Vec<Exception> {
        let mut chain = Vec::<Exception>::new();
        for (exception, _) in self.newest_first().filter(|(it, _)| (it.pc, it.sp) == (pc, sp)) {
            // A double fault follows a fault. Before that, a fault may follow a milder exception.
            let is_cause = match chain.len() {
                0 => true,
                1 => chain[0].is_fault(DOUBLE_FAULT) || chain[0].is_about_a_gate(),
                // The page fault must be a read, as of the IDT, and not follow one that was handled.
                2 if chain[1].is_fault(PAGE_FAULT) => {
                    chain[1].error_code == 0 && !exception.is_fault(PAGE_FAULT)
                }
                2 => chain[1].is_about_a_gate(),
                _ => false,
            };
            if !is_cause {
                break;
            }
            chain.push(exception.clone());
        }
        chain.reverse();
        chain
    }
}

impl Exception {
    pub fn is_fault(&self, vector: u8) -> bool {
        (self.source, self.vector) == (Source::Fault, vector)
    }

    /// Whether this is an x86 fault whose error code names an entry of the IDT.
    pub fn is_about_a_gate(&self) -> bool {
        (self.is_fault(11) || self.is_fault(13)) && self.error_code & 2 != 0
    }
}

fn source_of(name: &str, is_interrupt: bool) -> Source {
    match name.ends_with("call") || name == "svc" {
        _ if is_interrupt => Source::Device,
        true => Source::Call,
        false => Source::Fault,
    }
}

/// The name that the RISC-V specification has for an exception.
fn riscv_name(qemus: &str) -> &str {
    match qemus {
        "fault fetch" => "instruction access fault",
        "fault load" => "load access fault",
        "fault store" => "store access fault",
        "exec page fault" => "instruction page fault",
        other => other,
    }
}

fn decimal_after(label: &str, line: &str) -> usize {
    let digits = line.split_once(label).and_then(|(_, rest)| rest.split(',').next());
    digits.and_then(|digits| digits.parse().ok()).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chain_is_found_among_the_interrupts_of_other_cpus() {
        let entry = |vector: u8, code: u8, pc: u32| {
            format!(
                "   7: v={vector:02x} e={code:04x} i=0 cpl=0 IP=0008:{pc:x} pc={pc:x} SP=0000:80"
            )
        };
        let mut exceptions = Exceptions::default();
        let mut read = |line: &str| assert!(exceptions.read(line), "{line}");
        read(&entry(6, 0, 0x10));
        for pc in 0..1000 {
            read("Servicing hardware INT=0x20");
            read(&entry(32, 0, 0x1000 + pc));
        }
        read(&entry(13, 6 << 3 | 2, 0x10));
        read("check_exception old: 0xd new 0xb");
        read(&entry(8, 0, 0x10));
        let chain = exceptions.chain_at(0x10, 0x80);
        let chain = Vec::from_iter(chain.iter().map(|it| (it.vector, it.failed_with)));
        assert_eq!(chain, [(6, None), (13, Some(11)), (8, None)]);
        assert_eq!(exceptions.latest.len(), 4);
    }
}
