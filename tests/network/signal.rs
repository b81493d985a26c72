//! Runs one scenario for each protocol that builds trees.

use softpe_control::node::transport::Protocol;

#[derive(Clone, Copy, PartialEq)]
pub enum Signal {
    Mldp,
    RsvpTe,
}

impl Signal {
    /// The value of `signal`.
    pub fn word(self) -> &'static str {
        self.either("mldp", "rsvp-te")
    }

    /// What every router has. Some pseudowires need LDP, whatever builds the trees.
    pub fn sections(self) -> &'static str {
        self.either("[ldp]\n", "[ldp]\n[rsvp]\n")
    }

    pub fn protocol(self) -> Protocol {
        self.either(Protocol::Ldp, Protocol::Rsvp)
    }

    pub fn either<T>(self, mldp: T, rsvp_te: T) -> T {
        if self == Self::Mldp { mldp } else { rsvp_te }
    }
}

/// Makes the tests `mldp::NAME` and `rsvp_te::NAME` of each function that takes a [`Signal`].
macro_rules! under_both {
    ($($name:ident),* $(,)?) => {
        $crate::signal::under_both!(@ mldp Mldp $($name)*);
        $crate::signal::under_both!(@ rsvp_te RsvpTe $($name)*);
    };
    (@ $module:ident $signal:ident $($name:ident)*) => {
        mod $module {
            $(#[test]
            fn $name() {
                super::$name($crate::signal::Signal::$signal);
            })*
        }
    };
}

pub(crate) use under_both;
