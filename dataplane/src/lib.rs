//! Internal to softpe.
