//! IGMP, MLD and PIM snooping, seen by where streams go.

mod bad_input;
mod captures;
mod fairness;
mod hosts;
mod pim;
mod queriers;
mod rig;
mod suppression;
