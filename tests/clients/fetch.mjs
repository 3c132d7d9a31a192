// fetch.mjs URL [FORM]: prints the page, with Node's fetch.
if (!process.env.NODE_USE_ENV_PROXY) {
  const { EnvHttpProxyAgent, setGlobalDispatcher } = await import("undici");
  setGlobalDispatcher(new EnvHttpProxyAgent());
}

const [url, body] = process.argv.slice(2);
const headers = { Referer: url, "Content-Type": "application/x-www-form-urlencoded" };
const response = await fetch(url, { method: body ? "POST" : "GET", headers, body });
console.log(await response.text());
