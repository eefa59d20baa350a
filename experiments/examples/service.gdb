# Stops where the file service takes a snapshot. Every program of the guest is linked at the same
# address, so the condition asks whether the ELF header there has the service's entry point.
set language c
rbreak FileSystem>::create_snapshot
condition 1 *(void **) 0x200018 == &_start
continue
backtrace 3
