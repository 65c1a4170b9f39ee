/* Writing a segment's image: the records that make its items, in key order, as one stripe.
 *
 * This is also where segments get their bounds: a heavy one is cut into even pieces, and a light
 * one takes in its resident neighbours.
 */
#ifndef CKPT_IMAGE_H
#define CKPT_IMAGE_H

#include "ckpt/state.h"

/* Replaces a resident segment, and small neighbours, by clean ones with new images.
 * -ENOSPC if this checkpoint has no room for that. */
int image_write(struct ckpt *ckpt, struct segment *segment);

#endif
