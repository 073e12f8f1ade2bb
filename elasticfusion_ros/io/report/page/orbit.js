// The map to orbit, on three.js. Its data comes from orbit.py.
(() => {
  const map = JSON.parse(document.getElementById("map").textContent);
  const canvas = document.querySelector("#orbit canvas");
  const context = canvas.getContext("webgl2", { antialias: true });
  if (!context) {
    document.getElementById("orbit").hidden = true;
    document.getElementById("no-webgl").hidden = false;
    return;
  }

  function geometry(columns) {
    const made = new THREE.BufferGeometry();
    for (const [name, [text, Type, width]] of Object.entries(columns)) {
      const letters = atob(text);
      const bytes = new Uint8Array(letters.length);
      for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
      const asShares = Type !== Float32Array;
      made.setAttribute(name, new THREE.BufferAttribute(new Type(bytes.buffer), width, asShares));
    }
    return made;
  }

  const uniforms = {
    largestPixels: { value: 1 }, // the diameter of the largest surfel, 1 m away
    byNormals: { value: false },
    seeThrough: { value: true },
  };
  const surfels = new THREE.Points(
    geometry({
      position: [map.positions, Uint16Array, 3],
      normal: [map.normals, Int8Array, 3],
      colour: [map.colours, Uint8Array, 3],
      radius: [map.radii, Uint8Array, 1],
    }),
    new THREE.ShaderMaterial({
      uniforms,
      vertexShader: `
        uniform float largestPixels;
        uniform bool byNormals, seeThrough;
        attribute vec3 colour;
        attribute float radius;
        varying vec3 shade;
        void main() {
          vec4 seen = modelViewMatrix * vec4(position, 1.0);
          float facing = dot(normalize(normalMatrix * normal), normalize(-seen.xyz));
          shade = byNormals ? 0.5 + 0.5 * normal : colour * (0.8 + 0.2 * abs(facing));
          gl_PointSize = clamp(radius * largestPixels / -seen.z, 1.5, 48.0);
          bool hidden = seeThrough && facing < 0.0;
          gl_Position = hidden ? vec4(2.0, 2.0, 2.0, 1.0) : projectionMatrix * seen;
        }`,
      fragmentShader: `
        varying vec3 shade;
        void main() {
          if (length(gl_PointCoord - 0.5) > 0.5) discard;
          gl_FragColor = vec4(shade, 1.0);
        }`,
    }),
  );
  surfels.position.fromArray(map.low);
  surfels.scale.setScalar(map.extent);

  const path = new THREE.LineSegments(
    geometry({ position: [map.path, Float32Array, 3] }),
    new THREE.LineBasicMaterial({ color: "#ff5000", depthTest: false }),
  );
  const lights = new THREE.Points(
    geometry({ position: [map.lights, Float32Array, 3] }),
    new THREE.PointsMaterial({ color: "#ffd21f", size: 12, sizeAttenuation: false, depthTest: false }),
  );
  const trouble = new THREE.Points(
    geometry({ position: [map.trouble, Float32Array, 3] }),
    new THREE.PointsMaterial({ color: "#ff2fb4", size: 3, sizeAttenuation: false, depthTest: false }),
  );
  const graph = Object.entries(map.graph).map(([style, ends]) => {
    const key = document.querySelector(`#graphKey .${style}`);
    const look = { color: getComputedStyle(key).getPropertyValue("--colour"), depthTest: false };
    const shape = geometry({ position: [ends, Float32Array, 3] });
    return style === "keyframe"
      ? new THREE.Points(shape, new THREE.PointsMaterial({ ...look, size: 5, sizeAttenuation: false }))
      : new THREE.LineSegments(shape, new THREE.LineBasicMaterial(look));
  });
  const scene = new THREE.Scene().add(surfels);
  for (const mark of [path, lights, trouble, ...graph]) {
    scene.add(Object.assign(mark, { renderOrder: 1 }));
  }

  const renderer = new THREE.WebGLRenderer({ canvas, context });
  renderer.setClearColor("#414a59");
  const camera = new THREE.PerspectiveCamera();
  camera.up.set(0, 0, 1);
  camera.position.fromArray(map.eye);
  const controls = new THREE.OrbitControls(camera, canvas);
  controls.target.fromArray(map.target);
  controls.zoomToCursor = true;
  controls.update();
  controls.saveState();

  let due = false;
  function draw() {
    if (due) return;
    due = true;
    requestAnimationFrame(() => {
      due = false;
      const distance = controls.getDistance();
      camera.near = distance / 100;
      camera.far = 2 * distance + 4 * map.extent;
      camera.updateProjectionMatrix();
      renderer.render(scene, camera);
      canvas.dataset.drawn = Number(canvas.dataset.drawn ?? 0) + 1;
    });
  }
  controls.addEventListener("change", draw);

  new ResizeObserver(() => {
    const { clientWidth: width, clientHeight: height } = canvas;
    const slope = Math.tan((map.fieldOfView * Math.PI) / 360); // half the width, 1 m away
    renderer.setPixelRatio(devicePixelRatio);
    renderer.setSize(width, height, false);
    camera.aspect = width / height;
    camera.fov = (Math.atan(slope / camera.aspect) * 360) / Math.PI;
    uniforms.largestPixels.value = (map.largestRadius * canvas.width) / slope;
    draw();
  }).observe(canvas);

  // The wheel scrolls the page past the view until that is clicked.
  controls.enableZoom = false;
  canvas.addEventListener("pointerdown", () => (controls.enableZoom = true), { capture: true });
  canvas.addEventListener("mouseleave", () => (controls.enableZoom = false));

  for (const name of ["byNormals", "seeThrough"]) {
    const box = document.getElementById(name);
    uniforms[name].value = box.checked;
    box.addEventListener("change", () => {
      uniforms[name].value = box.checked;
      draw();
    });
  }
  document.getElementById("trouble")?.addEventListener("change", (event) => {
    trouble.visible = event.target.checked;
    draw();
  });
  const graphBox = document.getElementById("graph");
  function showGraph() {
    for (const part of graph) part.visible = graphBox.checked;
    path.visible = !graphBox.checked; // it would hide the edges of odometry
    document.getElementById("graphKey").hidden = !graphBox.checked;
    draw();
  }
  graphBox.addEventListener("change", showGraph);
  showGraph();
  const keyframes = graph.find((part) => part.isPoints);
  measuring({ map, canvas, camera, scene, surfels, keyframes, uniforms, draw });
  document.getElementById("reset").addEventListener("click", () => controls.reset());
})();
