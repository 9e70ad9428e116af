// Scenes in glTF, COLLADA and FBX, through Assimp.
#include "io/readers.h"

#include <assimp/cimport.h>
#include <assimp/material.h>
#include <assimp/scene.h>
#include <string.h>

#define SYMBOLS(X) \
  X(aiImportFileExWithProperties) \
  X(aiCreatePropertyStore) X(aiSetImportPropertyInteger) X(aiGetErrorString) X(aiGetMaterialString)
#define MEMBER(name) ONDA_SYMBOL(name);
#define IMPORT(name) ONDA_IMPORT(assimp, name),

static struct {
  SYMBOLS(MEMBER)
} assimp;

// Its structures change between releases, so the library that came with the headers is tried first.
static OndaLibrary library = {"libassimp.so libassimp.so.5", "libassimp5", (OndaImport[]){SYMBOLS(IMPORT){0}}};

typedef struct {
  double at[4][4];
} Transform;

static const Transform IDENTITY = {{{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0}, {0, 0, 0, 1}}};

static Transform compose(const Transform *outer, const struct aiNode *node) {
  ai_real inner[4][4];
  Transform both = {0};
  memcpy(inner, &node->mTransformation, sizeof inner);
  for (int i = 0; i < 4; i++)
    for (int j = 0; j < 4; j++)
      for (int k = 0; k < 4; k++) both.at[i][j] += outer->at[i][k] * inner[k][j];
  return both;
}

static bool emit_doubles(const char *name, const void *values, OndaShape shape) {
  OndaTensor *x = onda_claim(ONDA_FLOAT64, shape);
  if (x) memcpy(x->data, values, (size_t)onda_numel(x) * sizeof(double));
  return onda_emit_tensor(name, x);
}

static bool emit_name(const char *name, const struct aiString *text) {
  return onda_emit_text(name, text->data, strnlen(text->data, sizeof text->data));
}

static bool emit_geometry(const struct aiMesh *mesh) {
  int64_t count = 0;
  for (unsigned i = 0; i < mesh->mNumFaces; i++) count += mesh->mFaces[i].mNumIndices;
  OndaTensor *vertices = onda_claim(ONDA_FLOAT64, ONDA_SHAPE(mesh->mVertices ? mesh->mNumVertices : 0, 3));
  OndaTensor *sizes = onda_claim(ONDA_INT64, ONDA_SHAPE(mesh->mNumFaces));
  OndaTensor *corners = onda_claim(ONDA_INT64, ONDA_SHAPE(count));
  if (!vertices || !sizes || !corners) return false;
  for (int64_t i = 0; i < vertices->size[0]; i++)
    memcpy(onda_row(vertices, i), (double[]){mesh->mVertices[i].x, mesh->mVertices[i].y, mesh->mVertices[i].z},
           3 * sizeof(double));
  int64_t *corner = corners->data;
  for (unsigned i = 0; i < mesh->mNumFaces; i++) {
    ((int64_t *)sizes->data)[i] = mesh->mFaces[i].mNumIndices;
    for (unsigned k = 0; k < mesh->mFaces[i].mNumIndices; k++) *corner++ = mesh->mFaces[i].mIndices[k];
  }
  return onda_emit_tensor("vertices", vertices) && onda_emit_tensor("sizes", sizes) &&
         onda_emit_tensor("corners", corners);
}

static bool emit_part(const struct aiScene *scene, const struct aiNode *node, unsigned index, const Transform *place) {
  if (index >= scene->mNumMeshes) return onda_fail("damaged: a node refers to a mesh that is not there");
  const struct aiMesh *mesh = scene->mMeshes[index];
  struct aiString material = {0};
  if (mesh->mMaterialIndex < scene->mNumMaterials)
    assimp.aiGetMaterialString(scene->mMaterials[mesh->mMaterialIndex], AI_MATKEY_NAME, &material);
  // A face without a material gets one that Assimp adds at the end of the list.
  double number = mesh->mMaterialIndex + 1 < scene->mNumMaterials ? (double)mesh->mMaterialIndex : -1;
  return onda_emit_group("") && emit_name("node", &node->mName) && emit_name("material", &material) &&
         emit_doubles("material_number", &number, ONDA_SCALAR) && emit_doubles("transform", place, ONDA_SHAPE(4, 4)) &&
         emit_geometry(mesh) && onda_emit_end();
}

static bool emit_parts(const struct aiScene *scene, const struct aiNode *node, const Transform *place) {
  bool ok = true;
  for (unsigned i = 0; ok && i < node->mNumMeshes; i++) {
    OndaScope scope = onda_scope_open();
    ok = emit_part(scene, node, node->mMeshes[i], place);
    onda_scope_close(scope);
  }
  for (unsigned i = 0; ok && i < node->mNumChildren; i++) {
    Transform below = compose(place, node->mChildren[i]);
    ok = emit_parts(scene, node->mChildren[i], &below);
  }
  return ok;
}

static bool emit_metadata(const struct aiMetadata *metadata) {
  bool ok = onda_emit_group("metadata");
  for (unsigned i = 0; ok && metadata && i < metadata->mNumProperties; i++) {
    const struct aiMetadataEntry *entry = &metadata->mValues[i];
    if (entry->mType != AI_INT32 && entry->mType != AI_FLOAT && entry->mType != AI_DOUBLE) continue;
    double value = entry->mType == AI_DOUBLE  ? *(double *)entry->mData
                   : entry->mType == AI_FLOAT ? (double)*(float *)entry->mData
                                              : *(int32_t *)entry->mData;
    ok = emit_doubles(metadata->mKeys[i].data, &value, ONDA_SCALAR);
  }
  return ok && onda_emit_end();
}

static bool read_file(const char *path, const void *context) {
  struct aiPropertyStore *settings = assimp.aiCreatePropertyStore();
  assimp.aiSetImportPropertyInteger(settings, AI_CONFIG_IMPORT_NO_SKELETON_MESHES, 1); // or it makes up a mesh
  assimp.aiSetImportPropertyInteger(settings, AI_CONFIG_IMPORT_COLLADA_USE_COLLADA_NAMES, 1);
  const struct aiScene *scene = assimp.aiImportFileExWithProperties(path, 0, NULL, settings);
  if (!scene || !scene->mRootNode) return onda_fail("Assimp cannot read it: %s", assimp.aiGetErrorString());
  Transform root = compose(&IDENTITY, scene->mRootNode);
  return emit_doubles("root", &root, ONDA_SHAPE(4, 4)) && emit_metadata(scene->mMetaData) && onda_emit_group("parts") &&
         emit_parts(scene, scene->mRootNode, &IDENTITY) && onda_emit_end();
}

OndaAnswer *onda_read_scene(const char *path) { return onda_isolate_reader(&library, read_file, path); }
