/* How `lapsefs dump` writes keys and blocks. */
#ifndef CLI_INSPECT_DUMP_FORMAT_H
#define CLI_INSPECT_DUMP_FORMAT_H

#include "dev/stripe.h"

/* OBJECT:KIND:INDEX */
void dump_key(struct key key);
/* Runs of blocks, such as "7-9,12". */
void dump_stripe(const struct stripe *stripe);

#endif
