// From depth to a view, and its pyramid: a thread for each pixel that is written.
// Mirrors geometry/depth.py and geometry/view.py.

// Tukey's weight for two opposite neighbours, which count together or not at all.
__device__ inline float pair_weight(const Pinhole& camera, float z, float before, float after) {
    float widest_m = 2.0f * surface_thickness_m(camera, z);
    float gap = fmaxf(fabsf(before - z), fabsf(after - z)) / widest_m;
    float closeness = fmaxf(1.0f - gap * gap, 0.0f);
    return closeness * closeness;
}

// One pass of the separable bilateral filter, along the rows or down the columns.
extern "C" __global__ void smooth(const float* depth, Pinhole camera, int down, float* out) {
    int width = camera.width, height = camera.height, pixel = thread_number();
    if (pixel >= width * height) return;
    int place = down ? pixel / width : pixel % width, stride = down ? width : 1;
    float z = depth[pixel], total = z, weights = 1.0f;
    if (place >= FILTER_REACH && place < (down ? height : width) - FILTER_REACH) {
        const float gaussian[FILTER_REACH] = {0.88f, 0.61f, 0.32f};
        for (int step = 1; step <= FILTER_REACH; ++step) {
            float before = depth[pixel - step * stride], after = depth[pixel + step * stride];
            float weight = gaussian[step - 1] * pair_weight(camera, z, before, after);
            total += weight * (before + after);
            weights += 2.0f * weight;
        }
    }
    out[pixel] = total / weights;
}

// Vertices from the depth and normals from its filtered copy; zeros at edges and beside holes.
extern "C" __global__ void surface_from_depth(
    const float* depth, const float* filtered, Pinhole camera, float* vertices, float* normals
) {
    int width = camera.width, height = camera.height, pixel = thread_number();
    if (pixel >= width * height) return;
    int u = pixel % width, v = pixel / width;
    Vector vertex = {}, normal = {};
    if (u > 0 && u < width - 1 && v > 0 && v < height - 1) {
        float z = depth[pixel], level = filtered[pixel];
        float west = filtered[pixel - 1], east = filtered[pixel + 1];
        float north = filtered[pixel - width], south = filtered[pixel + width];
        float lowest = fminf(fminf(west, east), fminf(north, south));
        float highest = fmaxf(fmaxf(west, east), fmaxf(north, south));
        float step = fmaxf(highest - level, level - lowest);
        if (lowest > 0.0f && step * camera.fx < STEEPEST_SLOPE * z) {
            float dz_du = 0.5f * (east - west), dz_dv = 0.5f * (south - north);
            float along_z = level + (u - camera.cx) * dz_du + (v - camera.cy) * dz_dv;
            normal = unit({camera.fx * dz_du, camera.fy * dz_dv, -along_z});
            vertex = {(u - camera.cx) * z / camera.fx, (v - camera.cy) * z / camera.fy, z};
        }
    }
    store(vertices, width * height, pixel, vertex);
    store(normals, width * height, pixel, normal);
}

// The pixel at one of the four corners of a square of 2x2.
__device__ inline int corner_of(int square, int width, int corner) {
    return (2 * (square / (width / 2)) + corner / 2) * width + 2 * (square % (width / 2)) + corner % 2;
}

// The mean of each square that has two or more pixels, all on one surface.
extern "C" __global__ void halve_surface(
    const float* vertices, const float* normals, int width, int height,
    float* half_vertices, float* half_normals
) {
    int squares = (width / 2) * (height / 2), square = thread_number();
    if (square >= squares) return;
    Vector vertex = {}, normal = {};
    float count = 0.0f, farthest = 0.0f;
    for (int corner = 0; corner < 4; ++corner) {
        int pixel = corner_of(square, width, corner);
        Vector point = load(vertices, width * height, pixel);
        vertex = vertex + point;
        normal = normal + load(normals, width * height, pixel);
        count += point.z > 0.0f;
        farthest = fmaxf(farthest, point.z);
    }
    float share = count >= 2.0f && farthest * count < 1.05f * vertex.z ? 1.0f / count : 0.0f;
    store(half_vertices, squares, square, share * vertex);
    store(half_normals, squares, square, unit(share * normal));
}

// The rounded mean of each square, as OpenCV's area filter gives it.
extern "C" __global__ void halve_bytes(
    const unsigned char* image, int width, int height, int channels, unsigned char* out
) {
    int square = thread_number();
    if (square >= (width / 2) * (height / 2)) return;
    for (int channel = 0; channel < channels; ++channel) {
        int total = 2;
        for (int corner = 0; corner < 4; ++corner)
            total += image[corner_of(square, width, corner) * channels + channel];
        out[square * channels + channel] = total / 4;
    }
}

// Whole grey levels, by the weights of ITU-R BT.601. Either input may be null.
extern "C" __global__ void to_grey(
    const unsigned char* colour, const unsigned char* masked, int pixels, float* grey
) {
    int pixel = thread_number();
    if (pixel >= pixels) return;
    if (!colour) {
        grey[pixel] = 0.0f;
    } else if (masked && masked[pixel]) {
        grey[pixel] = MASKED_GREY;
    } else {
        const unsigned char* rgb = colour + 3 * pixel;
        grey[pixel] = (9798 * rgb[0] + 19235 * rgb[1] + 3735 * rgb[2] + (1 << 14)) >> 15;
    }
}
