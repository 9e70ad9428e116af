// What the files of one build give to its table of room kernels. kernels/room.h describes each.
#pragma once

#include "kernels/room.h"
#include "kernels/vector/vector.h"

#define DECLARE_ROOM(name) typeof(*(OndaRoomKernels){}.name) VARIANT(name)

DECLARE_ROOM(reflect_rays);
DECLARE_ROOM(cross_sphere);
DECLARE_ROOM(catch_rain);
DECLARE_ROOM(deposit);
DECLARE_ROOM(meet_triangles);
DECLARE_ROOM(meet_faces);
DECLARE_ROOM(add_pulses);
DECLARE_ROOM(place_pulses);
