//! Reading odd tables.

use quarry_firmware::acpi::{self, ApicId, BootCpu, Machine, Register, Route, SoftOff, Warning};

// Where each structure lies in the machine's memory.
const RSDP: usize = 0x10;
const XSDT: usize = 0x40;
const RSDT: usize = 0x90;
const HPET: usize = 0xd0;
const DSDT: usize = 0x110;
const FADT: usize = 0x180;
const MADT: usize = 0x2a0;
const IO_APIC: u32 = 0xfec0_0000;

/// A healthy PC, for a test to spoil.
struct Pc {
    memory: Vec<u8>,
    boot_cpu: BootCpu,
}

fn cpu(id: u8, flags: u8) -> Vec<u8> {
    vec![0, 8, 0, id, flags, 0, 0, 0]
}

fn words(start: [u8; 4], rest: &[u32]) -> Vec<u8> {
    start.into_iter().chain(rest.iter().flat_map(|word| word.to_le_bytes())).collect()
}

fn x2apic_cpu(id: u32) -> Vec<u8> {
    words([9, 16, 0, 0], &[id, 1, 0])
}

fn io_apic(address: u32, first: u32) -> Vec<u8> {
    words([1, 12, 0, 0], &[address, first])
}

fn generic_address(space: u8, address: u64) -> Vec<u8> {
    words([space, 32, 0, 0], &[address as u32, (address >> 32) as u32])
}

impl Pc {
    fn new() -> Self {
        Self::listing(&[cpu(0, 1), cpu(1, 1), io_apic(IO_APIC, 0)])
    }

    fn listing(entries: &[Vec<u8>]) -> Self {
        let boot_cpu = BootCpu { id: ApicId(0), has_x2apic: true };
        let listed = [FADT, MADT, HPET];
        Self { memory: vec![0; 0x4000], boot_cpu }
            .poke(RSDP, b"RSD PTR \0OEM ID\x02")
            .poke(RSDP + 16, &words((RSDT as u32).to_le_bytes(), &[36, XSDT as u32, 0]))
            .table(XSDT, b"XSDT", listed.map(|at| (at as u64).to_le_bytes()).as_flattened())
            .table(RSDT, b"RSDT", listed.map(|at| (at as u32).to_le_bytes()).as_flattened())
            .table(HPET, b"HPET", &[vec![0; 4], generic_address(0, 0xfed0_0000)].concat())
            .table(DSDT, b"DSDT", b"\x70_S5_\x60\x08_S5_\x12\x06\x04\x0a\x05\x01\0\0")
            .table(MADT, b"APIC", &[vec![0; 8], entries.concat()].concat())
            .table(FADT, b"FACP", &[0; 240])
            .set(FADT, 40, &(DSDT as u32).to_le_bytes())
            .set(FADT, 64, &[0x04, 0x06])
            .set(FADT, 76, &[0x08, 0x06])
    }

    fn poke(mut self, address: usize, bytes: &[u8]) -> Self {
        self.memory[address..][..bytes.len()].copy_from_slice(bytes);
        self
    }

    /// Changes a field and mends the checksum.
    fn set(self, table: usize, offset: usize, bytes: &[u8]) -> Self {
        let pc = self.poke(table + offset, bytes).poke(table + 9, &[0]);
        let len = u32::from_le_bytes(*pc.memory[table + 4..].first_chunk().unwrap()) as usize;
        let sum = pc.memory[table..][..len].iter().fold(0u8, |sum, &it| sum.wrapping_sub(it));
        pc.poke(table + 9, &[sum])
    }

    fn table(self, at: usize, signature: &[u8; 4], body: &[u8]) -> Self {
        self.poke(at, &words(*signature, &[36 + body.len() as u32])).set(at, 36, body)
    }

    fn read_from(&self, rsdp: Option<u64>) -> Machine {
        let memory = |at: u64, len: usize| self.memory.get(at as usize..)?.get(..len);
        acpi::read(&memory, rsdp, self.boot_cpu)
    }

    /// Reads the tables, which must give just these CPUs and warnings.
    #[track_caller]
    fn gives(&self, ids: &[u32], warnings: &[Warning]) -> Machine {
        let machine = self.read_from(Some(RSDP as u64));
        assert_eq!(Vec::from_iter(machine.cpus.iter().map(|id| id.0)), ids);
        assert_eq!(machine.warnings.as_slice(), warnings);
        machine
    }
}

#[test]
fn a_healthy_machine_is_read_without_a_word() {
    let machine = Pc::new().gives(&[0, 1], &[]);
    assert_eq!((machine.pm_timer, machine.hpet), (Some(Register::Port(0x608)), Some(0xfed0_0000)));
    assert_eq!(machine.soft_off[..], [SoftOff::Word(Register::Port(0x604), 0x3400)]);
    assert!(!machine.has_fw_cfg);
    assert!(
        Pc::new().table(DSDT, b"DSDT", b"\x08_HID\x0dQEMU0002\0").gives(&[0, 1], &[]).has_fw_cfg
    );
}

#[test]
fn the_boot_cpu_comes_first_whether_or_not_it_is_listed() {
    let mut pc = Pc::listing(&[cpu(4, 1), cpu(2, 0), cpu(3, 2), cpu(6, 1), cpu(0xff, 0)]);
    pc.gives(&[0, 4, 6], &[]);
    pc.boot_cpu.id = ApicId(6);
    pc.gives(&[6, 4], &[]);
}

#[test]
fn x2apic_entries_are_cpus_too() {
    let mut pc = Pc::listing(&[0, 1, 0xff, 0x1_0000].map(x2apic_cpu));
    pc.gives(&[0, 1, 0xff, 0x1_0000], &[]);
    pc.boot_cpu.has_x2apic = false;
    pc.gives(&[0, 1], &[0xff, 0x1_0000].map(Warning::UnreachableCpu));
}

#[test]
fn no_cpu_is_started_twice_or_by_broadcast() {
    Pc::listing(&[cpu(0, 1), cpu(1, 1), cpu(1, 1), x2apic_cpu(0), cpu(2, 1)])
        .gives(&[0, 1, 2], &[1, 0].map(Warning::DuplicateCpu));
    Pc::listing(&[cpu(0xff, 1), x2apic_cpu(u32::MAX), cpu(1, 1)])
        .gives(&[0, 1], &[0xff, u32::MAX].map(Warning::UnreachableCpu));
}

#[test]
fn surplus_cpus_and_warnings_are_counted_off() {
    let first = Vec::from_iter(0..64);
    Pc::listing(&Vec::from_iter((0..288).map(x2apic_cpu)))
        .gives(&first, &[Warning::TooManyCpus(224)]);
    let warnings = [&[Warning::DuplicateCpu(1); 15][..], &[Warning::More]].concat();
    Pc::listing(&vec![cpu(1, 1); 100]).gives(&[0, 1], &warnings);
}

#[test]
fn a_damaged_entry_costs_only_what_it_hides() {
    for len in [0, 1, 200] {
        Pc::listing(&[cpu(1, 1), vec![0, len], cpu(2, 1)]).gives(&[0, 1], &[Warning::BadEntry(52)]);
    }
    Pc::listing(&[vec![0, 4, 0, 1], vec![0x7f, 3, 0], cpu(2, 1)])
        .gives(&[0, 2], &[Warning::BadEntry(44)]);
}

#[test]
fn a_table_with_a_wrong_checksum_is_used() {
    for (at, signature) in [(XSDT, b"XSDT"), (FADT, b"FACP"), (MADT, b"APIC"), (DSDT, b"DSDT")] {
        let machine =
            Pc::new().poke(at + 10, b"x").gives(&[0, 1], &[Warning::BadChecksum(*signature)]);
        assert!(machine.pm_timer.is_some() && !machine.soft_off.is_empty());
    }
}

#[test]
fn either_list_of_tables_will_do() {
    Pc::new().poke(XSDT, b"????").gives(&[0, 1], &[]);
    Pc::new().poke(RSDT, b"????").gives(&[0, 1], &[]);
    Pc::new().poke(RSDP + 15, &[0]).poke(XSDT + 10, b"x").gives(&[0, 1], &[]);
    Pc::new().set(XSDT, 36, &[[0; 8], [0xff; 8]].concat()).gives(&[0, 1], &[]);
}

#[test]
fn a_missing_table_leaves_the_others() {
    for len in [0, 35, 0x10_0000, u32::MAX] {
        let pc = Pc::new().poke(MADT + 4, &u32::to_le_bytes(len));
        let machine = pc.gives(&[0], &[Warning::Missing(*b"APIC")]);
        assert!(machine.pm_timer.is_some() && machine.interrupts.route(4).is_none());
    }
    let machine = Pc::new().poke(FADT, b"????").gives(&[0, 1], &[Warning::Missing(*b"FACP")]);
    assert!(machine.pm_timer.is_none() && machine.hpet.is_some());
    Pc::new().poke(DSDT, b"????").gives(&[0, 1], &[Warning::Missing(*b"DSDT")]);
    for rsdp in [None, Some(0), Some(u64::MAX)] {
        let machine = Pc::new().read_from(rsdp);
        assert_eq!(
            (machine.cpus.len(), machine.warnings.as_slice()),
            (1, &[Warning::NoTables][..])
        );
    }
}

#[test]
fn the_timer_is_optional_and_may_be_in_memory() {
    let timer =
        |offset, bytes: &[u8]| Pc::new().set(FADT, offset, bytes).gives(&[0, 1], &[]).pm_timer;
    assert_eq!(timer(76, &[0, 0]), None);
    assert_eq!(timer(112, &[0, 0, 0x10]), None, "reduced hardware");
    assert_eq!(timer(208, &generic_address(0, 0xfed8_0808)), Some(Register::Memory(0xfed8_0808)));
    assert_eq!(timer(208, &generic_address(1, 0x1808)), Some(Register::Port(0x1808)));
    for unusable in [generic_address(1, 0x1_0000), generic_address(3, 8), generic_address(0, 0)] {
        assert_eq!(timer(208, &unusable), Some(Register::Port(0x608)));
    }
    let first_revision = Pc::new().set(FADT, 208, &generic_address(0, 8)).set(FADT, 4, &[116, 0]);
    assert_eq!(first_revision.gives(&[0, 1], &[]).pm_timer, Some(Register::Port(0x608)));
}

#[test]
fn each_way_to_power_off_is_found() {
    let pc = Pc::new().table(DSDT, b"DSDT", b"_S5_\x12\x48\x00\x02\x0b\x07\x00\x00");
    let pc = pc.set(FADT, 184, &generic_address(0, 0x9000));
    let writes = [(Register::Port(0x604), 0x3c00), (Register::Memory(0x9000), 0x2000)];
    assert_eq!(pc.gives(&[0, 1], &[]).soft_off[..], writes.map(|(to, it)| SoftOff::Word(to, it)));
    let pc = pc.set(FADT, 112, &[0, 0, 0x10]).set(FADT, 244, &generic_address(1, 0x405));
    assert_eq!(pc.gives(&[0, 1], &[]).soft_off[..], [SoftOff::Byte(Register::Port(0x405), 0x3c)]);
}

#[test]
fn an_interrupt_is_followed_to_its_own_controller() {
    let rewired = |irq, global, flags| vec![2, 10, 0, irq, global, 0, 0, 0, flags, 0];
    let overrides =
        [rewired(4, 30, 0x0f), rewired(99, 1, 0), rewired(5, 5, 0x0d), rewired(6, 6, 7)];
    let entries = [io_apic(0x9000, 24), io_apic(IO_APIC, 0), overrides.concat()];
    let interrupts = Pc::listing(&entries).gives(&[0], &[]).interrupts;
    for (irq, io_apic, pin, is_active_low, is_level_triggered) in [
        (1, IO_APIC.into(), 1, false, false),
        (4, 0x9000, 6, true, true),
        (5, IO_APIC.into(), 5, false, true),
        (6, IO_APIC.into(), 6, true, false),
    ] {
        let expected = Route { io_apic, pin, is_active_low, is_level_triggered };
        assert_eq!(interrupts.route(irq), Some(expected));
    }
}

#[test]
fn powering_off_changes_only_the_sleep_bits() {
    assert_eq!(acpi::pm1_control(0x0001, 0x3400), 0x3401, "SCI_EN stays");
    assert_eq!(acpi::pm1_control(0xffff, 0x2000), 0xe3fb);
}

#[test]
fn the_keyboard_controller_is_absent_if_the_tables_say_so() {
    let may_have = |revision, flags, devices: &[u8]| {
        let pc = Pc::new().set(FADT, 8, &[revision]).set(FADT, 109, &[flags]);
        pc.table(DSDT, b"DSDT", devices).gives(&[0, 1], &[]).may_have_8042
    };
    assert!(!may_have(3, 0, b"") && !may_have(6, !2, b""));
    assert!(may_have(3, 2, b""));
    assert!(may_have(1, 0, b""), "the flag did not exist yet");
    assert!(may_have(3, 0, b"_HID\x0c\x41\xd0\x03\x03") && may_have(3, 0, b"_CID\x0dPNP0303\0"));
    assert!(Pc::new().read_from(None).may_have_8042);
}

#[test]
fn no_damage_gives_a_list_of_cpus_that_is_unsafe_to_start() {
    const SEED: u64 = 1;
    println!("seed {SEED}");
    let mut rng = fastrand::Rng::with_seed(SEED);
    for _ in 0..5000 {
        let mut pc = Pc::listing(&[cpu(0, 1), cpu(1, 1), x2apic_cpu(2), io_apic(IO_APIC, 0)]);
        pc.boot_cpu.has_x2apic = false;
        for _ in 0..rng.usize(1..60) {
            pc.memory[rng.usize(..MADT + 90)] = [0, 1, 0xff, rng.u8(..)][rng.usize(..4)];
        }
        let cpus = pc.read_from(Some(RSDP as u64)).cpus;
        assert_eq!(cpus[0], ApicId(0));
        assert!(cpus.iter().enumerate().all(|(at, id)| id.0 < 0xff && !cpus[..at].contains(id)));
    }
}

mod nodes {
    use quarry_mm::{Frame, NodeId, TopologyError};

    use super::*;

    const SRAT: usize = 0x400;
    const SLIT: usize = 0x2000;
    const GIB: u64 = 1 << 30;

    fn near_cpu(domain: u32, id: u8, flags: u32) -> Vec<u8> {
        words([0, 16, domain as u8, id], &[flags, domain & !0xff, 0])
    }

    fn near_x2apic(domain: u32, id: u32) -> Vec<u8> {
        words([2, 24, 0, 0], &[domain, id, 1, 0, 0])
    }

    fn memory(domain: u32, start: u64, bytes: u64, flags: u32) -> Vec<u8> {
        let [start, bytes] = [start, bytes].map(u64::to_le_bytes);
        let (domain, flags) = (domain.to_le_bytes(), flags.to_le_bytes());
        [&[1, 40][..], &domain, &[0; 2], &start, &bytes, &[0; 4], &flags, &[0; 8]].concat()
    }

    fn two_nodes() -> Vec<Vec<u8>> {
        vec![near_cpu(0, 0, 1), near_cpu(2, 1, 1), memory(0, 0, GIB, 1), memory(2, GIB, GIB, 1)]
    }

    fn pc(entries: &[Vec<u8>]) -> Pc {
        let listed = [FADT, MADT, SRAT, SLIT].map(|at| (at as u64).to_le_bytes());
        let srat = [vec![0; 12], entries.concat()].concat();
        let pc = Pc::new().table(XSDT, b"XSDT", listed.as_flattened());
        pc.table(SRAT, b"SRAT", &srat).set(SRAT, 8, &[3])
    }

    fn with_slit(count: u64, matrix: &[u8]) -> Pc {
        pc(&two_nodes()).table(SLIT, b"SLIT", &[&count.to_le_bytes(), matrix].concat())
    }

    /// How many nodes there are, those of the two CPUs, and those of the first gibibytes.
    #[track_caller]
    fn shape(pc: &Pc, warnings: &[Warning]) -> (usize, [usize; 2], [usize; 4]) {
        let nodes = pc.gives(&[0, 1], warnings).nodes;
        let memory = [0, 1, 2, 3].map(|gib| nodes.topology.node_of(Frame::containing(gib * GIB)));
        let cpus = [0, 1].map(|id| nodes.of_cpu(ApicId(id)).index());
        (nodes.topology.nodes().len(), cpus, memory.map(NodeId::index))
    }

    #[track_caller]
    fn distances(pc: &Pc, warnings: &[Warning]) -> [u8; 3] {
        let topology = pc.gives(&[0, 1], warnings).nodes.topology;
        [(0, 0), (0, 1), (1, 0)].map(|(a, b)| topology.distance(NodeId::new(a), NodeId::new(b)))
    }

    #[test]
    fn sparse_domains_become_nodes_with_or_without_cpus_and_memory() {
        let entries = [
            memory(0x300, 2 * GIB, GIB, 1),
            near_x2apic(0x1_0000, 1),
            memory(7, GIB, GIB, 1),
            near_cpu(0x300, 0, 1),
            memory(0x300, 0, GIB, 1),
            memory(7, 3 * GIB, GIB, 1),
            vec![9, 2],
        ];
        assert_eq!(shape(&pc(&entries), &[]), (3, [1, 2], [1, 0, 1, 0]));
    }

    #[test]
    fn the_first_revision_has_domains_of_one_byte() {
        let entries = [near_cpu(0x7700, 0, 1), near_cpu(1, 1, 1), memory(0x5501, 0, GIB, 1)];
        assert_eq!(shape(&pc(&entries).set(SRAT, 8, &[1]), &[]), (2, [0, 1], [1; 4]));
    }

    #[test]
    fn disabled_entries_do_not_count_and_slots_count_where_they_fit() {
        let mut entries = vec![memory(2, 0, 64 * GIB, 3), near_cpu(5, 1, 0), memory(6, 0, GIB, 0)];
        entries.extend([memory(8, 0, 0, 1), memory(0, 3 * GIB, GIB, 3)]);
        entries.extend(two_nodes());
        assert_eq!(shape(&pc(&entries), &[]), (2, [0, 1], [0, 1, 1, 0]));
    }

    #[test]
    fn a_broken_srat_gives_a_warning_and_one_node() {
        let crowd = (0..70).flat_map(|domain| near_cpu(domain, 9, 1)).collect();
        for (extra, warning) in [
            (vec![1, 0], Warning::BadSratEntry(160)),
            (vec![1, 4, 0, 0], Warning::BadSratEntry(160)),
            (memory(0, 4 * GIB, u64::MAX, 1), Warning::BadSratEntry(160)),
            (memory(0, GIB / 2, GIB, 1), Warning::BadNodes(TopologyError::Overlap(GIB))),
            (crowd, Warning::BadNodes(TopologyError::TooManyNodes)),
        ] {
            let pc = pc(&[two_nodes(), vec![extra]].concat());
            assert_eq!(shape(&pc, &[warning]), (1, [0; 2], [0; 4]));
        }
        let endless = pc(&two_nodes()).poke(SRAT + 4, &[0xff; 4]);
        assert_eq!(shape(&endless, &[Warning::Missing(*b"SRAT")]), (1, [0; 2], [0; 4]));
    }

    #[test]
    fn a_cpu_that_is_left_out_is_on_the_first_node() {
        assert_eq!(shape(&pc(&two_nodes()[1..]), &[Warning::CpuOnNoNode(0)]).1, [0, 1]);
    }

    #[test]
    fn distances_go_by_domain_and_are_all_or_nothing() {
        assert_eq!(distances(&pc(&two_nodes()), &[]), [10, 20, 20]);
        assert_eq!(distances(&with_slit(3, &[10, 0, 31, 0, 0, 0, 32, 0, 10]), &[]), [10, 31, 32]);
        for bad in [
            with_slit(2, &[10, 31, 31, 10]),
            with_slit(3, &[10, 0, 31, 0, 0, 0, 32]),
            with_slit(3, &[10, 0, 31, 0, 0, 0, 10, 0, 10]),
            with_slit(u64::MAX, &[10, 0, 31]),
        ] {
            assert_eq!(distances(&bad, &[Warning::BadDistances]), [10, 20, 20]);
        }
    }

    #[test]
    fn no_damage_gives_a_node_that_does_not_exist() {
        const SEED: u64 = 1;
        println!("seed {SEED}");
        let mut rng = fastrand::Rng::with_seed(SEED);
        for _ in 0..2000 {
            let mut pc = with_slit(3, &[10, 0, 31, 0, 0, 0, 32, 0, 10]);
            for _ in 0..rng.usize(1..8) {
                let at = if rng.bool() { SRAT + rng.usize(..160) } else { SLIT + rng.usize(..53) };
                pc.memory[at] = [0, 1, 0xff, rng.u8(..)][rng.usize(..4)];
            }
            let nodes = pc.read_from(Some(RSDP as u64)).nodes;
            let cpus = [0, 1].map(|id| nodes.of_cpu(ApicId(id)));
            let mut named = nodes.topology.ranges().map(|(_, node)| node).chain(cpus);
            assert!(named.all(|node| node.index() < nodes.topology.nodes().len()));
        }
    }
}
