//! An assembler for the few BPF instructions that our programs use (RFC 9669).

#[derive(Clone, Copy)]
pub enum Register {
    /// The result of a call, and of the program.
    R0,
    /// R1 to R4 are a call's arguments, and are lost across it.
    R1,
    R2,
    R3,
    R4,
    R6 = 6,
    R7,
    /// The end of the stack.
    R10 = 10,
}

#[derive(Clone, Copy)]
pub enum Size {
    Word = 0x00,
    Half = 0x08,
    Byte = 0x10,
}

#[derive(Clone, Copy)]
pub enum Test {
    Equal = 0x10,
    Above = 0x20,
    NotEqual = 0x50,
}

/// An instruction's second operand: a register or a constant.
pub struct Operand {
    class: u8,
    source: u8,
    constant: i32,
}

impl From<Register> for Operand {
    fn from(register: Register) -> Self {
        Self { class: 0x08, source: register as u8, constant: 0 }
    }
}

impl From<i32> for Operand {
    fn from(constant: i32) -> Self {
        Self { class: 0, source: 0, constant }
    }
}

/// A place to jump to.
#[derive(Clone, Copy)]
pub struct Label(usize);

#[derive(Default)]
pub struct Assembler {
    code: Vec<[u8; 8]>,
    places: Vec<usize>,
    jumps: Vec<(usize, Label)>,
}

impl Assembler {
    fn emit(&mut self, opcode: u8, target: u8, source: u8, offset: i16, constant: i32) {
        let little = cfg!(target_endian = "little");
        let registers = if little { source << 4 | target } else { target << 4 | source };
        let ([a, b], [c, d, e, f]) = (offset.to_ne_bytes(), constant.to_ne_bytes());
        self.code.push([opcode, registers, a, b, c, d, e, f]);
    }

    fn operate(&mut self, opcode: u8, target: Register, with: Operand) {
        self.emit(opcode | with.class, target as u8, with.source, 0, with.constant);
    }

    pub fn set(&mut self, target: Register, to: impl Into<Operand>) {
        self.operate(0xb7, target, to.into());
    }

    pub fn add(&mut self, target: Register, more: i32) {
        self.operate(0x07, target, more.into());
    }

    pub fn and(&mut self, target: Register, mask: i32) {
        self.operate(0x57, target, mask.into());
    }

    /// Converts the low 16 bits between this machine's byte order and the network's.
    pub fn swap_half(&mut self, target: Register) {
        self.emit(0xdc, target as u8, 0, 0, 16);
    }

    pub fn load(&mut self, size: Size, target: Register, base: Register, at: i16) {
        self.emit(0x61 | size as u8, target as u8, base as u8, at, 0);
    }

    pub fn store(&mut self, size: Size, base: Register, at: i16, value: Register) {
        self.emit(0x63 | size as u8, base as u8, value as u8, at, 0);
    }

    pub fn set_to_map(&mut self, target: Register, fd: i32) {
        self.emit(0x18, target as u8, 1, 0, fd);
        self.emit(0, 0, 0, 0, 0);
    }

    pub fn call_helper(&mut self, number: i32) {
        self.emit(0x85, 0, 0, 0, number);
    }

    /// Calls a function of the kernel by its BTF type number.
    pub fn call_kernel(&mut self, function: u32) {
        self.emit(0x85, 0, 2, 0, function as i32);
    }

    pub fn exit(&mut self) {
        self.emit(0x95, 0, 0, 0, 0);
    }

    pub fn exit_with(&mut self, result: i32) {
        self.set(Register::R0, result);
        self.exit();
    }

    pub fn labels<const N: usize>(&mut self) -> [Label; N] {
        let first = self.places.len();
        self.places.resize(first + N, 0);
        std::array::from_fn(|index| Label(first + index))
    }

    pub fn place(&mut self, label: Label) {
        self.places[label.0] = self.code.len();
    }

    pub fn jump(&mut self, to: Label) {
        self.jumps.push((self.code.len(), to));
        self.emit(0x05, 0, 0, 0, 0);
    }

    pub fn jump_if(&mut self, left: Register, test: Test, right: impl Into<Operand>, to: Label) {
        self.jumps.push((self.code.len(), to));
        self.operate(0x05 | test as u8, left, right.into());
    }

    pub fn finish(mut self) -> Vec<[u8; 8]> {
        for (from, to) in self.jumps {
            let distance = self.places[to.0] as i16 - from as i16 - 1;
            self.code[from][2..4].copy_from_slice(&distance.to_ne_bytes());
        }
        self.code
    }
}
