/* The parts of `lapsefs dump`. Each prints one section, and says so where it cannot go on. */
#ifndef CLI_DUMP_H
#define CLI_DUMP_H

#include "dev/super.h"

/* OBJECT:KIND:INDEX */
void dump_key(struct key key);
/* Runs of blocks, such as "7-9,12". */
void dump_stripe(const struct stripe *stripe);

int dump_log(struct volume *volume, const struct super *super, bool records, struct error *error);

#endif
