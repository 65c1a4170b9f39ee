# Lets ordinary users use `lapsefs run` where AppArmor restricts user namespaces, as on Ubuntu
# 24.04. docs/operations.md says how to load it.
#
# The command that is run inherits this profile. So every user can then make user namespaces for any
# program, which is why no installation loads it unasked.

abi <abi/4.0>,
include <tunables/global>

profile lapsefs /usr/{,local/}bin/lapsefs flags=(unconfined) {
  userns,

  include if exists <local/lapsefs>
}
