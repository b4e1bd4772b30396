/** Does `work`, unless it is under way for `key` already. */
export function shared<T>(
  underWay: Map<string, Promise<T>>,
  key: string,
  work: () => Promise<T>,
): Promise<T> {
  const result = underWay.get(key) ?? work().finally(() => underWay.delete(key));
  underWay.set(key, result);
  return result;
}
