// The images of a source in a scene's planes. They depend on no listener, so all listeners share them.
//
// Each image keeps a window: a rectangle in its last mirror that holds every ray that can have come that way. Only
// planes that the beam from the image through the window meets make further images. Mirrors at right angles give the
// same image in either order; such images are one, with a window that holds both. So a box has about 4 n^3 images up
// to order n, where the orders of its walls number 5^n.
#pragma once

#include "room/array.h"
#include "room/scene.h"

// Two surfaces between which axial paths go back and forth.
typedef struct {
  int surface[2];
  bool whole_planes; // any surface in their planes will do
} OndaPair;

typedef struct {
  int max_order;
  int axial_order;       // paths between the two of a pair go on up to this order
  const OndaPair *pairs; // NULL for every two parallel planes
  int pair_count;
  double max_length; // metres
  bool transmission; // whether paths may pass through surfaces
} OndaTracing;

typedef struct {
  OndaPoint position;
  OndaRectangle window;
  int plane; // -1 for the source itself
  int order;
  const OndaPair *pair; // NULL unless only axial boosting reaches this order
} OndaImage;

// Fills an array of OndaImage, which the caller frees. An order with too many images fails early.
bool onda_find_images(const OndaScene *scene, OndaPoint source, const OndaTracing *tracing, OndaArray *images);
