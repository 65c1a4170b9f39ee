#include "cli/inspect/device.h"

#include "dev/real/file.h"

int device_open(struct device *device, const char *path, struct error *error)
{
    *device = (struct device){.volume.read_only = true};
    int rc = dev_file_open(path, DEV_FILE_READ_ONLY | DEV_FILE_SHARED, &device->volume.dev, error);
    if (rc < 0)
        return rc;
    struct error why;
    rc = super_read(&device->volume, &device->super, &device->lone, &why);
    if (rc == 0)
        return 0;
    device_close(device);
    return error_set(error, rc, "%s: %s", path, why.text);
}

void device_close(struct device *device)
{
    dev_close(device->volume.dev);
}
