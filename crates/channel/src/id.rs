//! Indexes into the dataplane's tables. The control plane hands them out.

/// An index below a fixed limit, so that no table grows without bound.
pub trait Id: Copy {
    const LIMIT: usize;

    fn new(index: usize) -> Option<Self>;

    fn index(self) -> usize;
}

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($int:ty) < $limit:expr) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name($int);

        impl Id for $name {
            const LIMIT: usize = $limit;

            #[inline]
            fn new(index: usize) -> Option<Self> {
                (index < Self::LIMIT).then_some(Self(index as $int))
            }

            #[inline]
            fn index(self) -> usize {
                self.0 as usize
            }
        }
    };
}

id! {
    /// A network interface.
    PortId(u16) < 1024
}

id! {
    /// A virtual switching instance: one VPLS on this PE.
    VsiId(u16) < 16_384
}

id! {
    /// An attachment circuit, a pseudowire or a tree, as one VSI sees it.
    MemberId(u32) < 1_000_000
}
