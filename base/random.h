/* A small generator whose seed fixes its whole sequence on every machine. Not for secrets. */
#ifndef BASE_RANDOM_H
#define BASE_RANDOM_H

#include <stdint.h>

/* Any value is a good seed: `struct random random = {seed};` */
struct random {
    uint64_t state;
};

uint64_t random_next(struct random *random);

/* Uniform from 0 to `bound` - 1. `bound` is not 0. */
uint64_t random_below(struct random *random, uint64_t bound);

#endif
