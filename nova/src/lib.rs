//! NOVA, a log-structured file system for persistent memory.

#![no_std]
