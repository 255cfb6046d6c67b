#![doc = include_str!("../README.md")]

#[cfg(target_os = "linux")]
mod linux;

#[cfg(target_os = "linux")]
pub use linux::HugePages;
#[cfg(not(target_os = "linux"))]
pub use std::alloc::System as HugePages;
