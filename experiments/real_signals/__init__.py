"""Five tasks on real signals, each against the usual tool for it, and the speed on audio."""
