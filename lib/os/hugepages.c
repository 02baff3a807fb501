#include "os/hugepages.h"

#include "base/common.h"

#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

#define FOLDER "/sys/kernel/mm/transparent_hugepage/"
#define FOR_ALL_SIZES FOLDER "enabled"
#define FOR_THIS_SIZE FOLDER "hugepages-2048kB/enabled" /* from Linux 6.8 */

/* PR_THP_DISABLE_EXCEPT_ADVISED, from Linux 6.18. */
#define EXCEPT_ADVISED 2

enum setting { MISSING, INHERIT, NEVER, ALLOWED };

static enum setting read_setting(const char *root, const char *name)
{
    char path[PATH_MAX];
    char text[64] = "";

    (void)snprintf(path, sizeof path, "%s%s", root, name);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return MISSING;
    ssize_t length = read(fd, text, sizeof text - 1);
    (void)close(fd);
    if (length <= 0)
        return MISSING;
    if (strstr(text, "[inherit]") != NULL)
        return INHERIT;
    return strstr(text, "[never]") != NULL ? NEVER : ALLOWED;
}

const char *dm_hugepages_obstacle(const char *root)
{
    size_t page = (size_t)getpagesize();
    int disabled = prctl(PR_GET_THP_DISABLE, 0, 0, 0, 0);

    if (page * (page / sizeof(uint64_t)) != DM_WINDOW)
        return "they are not 2 MiB with this size of page";
    if (disabled > 0 && (disabled & EXCEPT_ADVISED) == 0)
        return "PR_SET_THP_DISABLE has turned them off for this process";

    enum setting setting = read_setting(root, FOR_THIS_SIZE);
    if (setting == NEVER)
        return FOR_THIS_SIZE " is never";
    if (setting != ALLOWED)
        setting = read_setting(root, FOR_ALL_SIZES);
    if (setting == NEVER)
        return FOR_ALL_SIZES " is never";
    return setting == ALLOWED ? NULL : FOR_ALL_SIZES " cannot be read";
}
