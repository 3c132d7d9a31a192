import js from "@eslint/js";
import globals from "globals";

// Its paths start from the top of the project: eslint --config tests/clients/eslint.config.js
export default [
  { ignores: ["target/"] },
  js.configs.recommended,
  { files: ["tests/**"], languageOptions: { globals: globals.node } },
  { files: ["src/**"], languageOptions: { globals: globals.browser } },
];
