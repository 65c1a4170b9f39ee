/* When segments that nobody has asked for are restored. */
#ifndef CKPT_RECOVERY_MODE_H
#define CKPT_RECOVERY_MODE_H

enum recovery_mode {
    RECOVERY_BACKGROUND, /* while serving, hottest first */
    RECOVERY_LAZY,       /* never */
    RECOVERY_EAGER,      /* before serving */
};

#endif
